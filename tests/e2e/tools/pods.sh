#!/usr/bin/env bash
# Plays the exported kv under podman, and kills pods. Run it as root in an empty folder, with the
# paxlab binary as its argument.
set -euo pipefail
paxlab=$1

# Of all that podman makes, only its cgroups outlive these namespaces.
if [ $$ != 1 ]; then
    cgroups() { find /sys/fs/cgroup -depth -type d -path '*/libpod_parent*'; }
    cgroups > cgroups.before
    trap 'cgroups | grep -vxFf cgroups.before | xargs -r rmdir || true' EXIT
    timeout 300 unshare -mnpf --mount-proc --kill-child bash "$0" "$paxlab"
    exit
fi
for folder in /run /var/lib /dev/shm; do mount -t tmpfs none "$folder"; done
ip link set lo up
cat > containers.conf << END
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
cgroup_manager = "cgroupfs"
events_logger = "none"
runtime = "runc"
[network]
network_backend = "netavark"
END
printf '[storage]\ndriver = "vfs"\nrunroot = "/run/containers"\ngraphroot = "/var/lib/containers"\n' > storage.conf
export CONTAINERS_CONF=$PWD/containers.conf CONTAINERS_STORAGE_CONF=$PWD/storage.conf

# The binary and its libraries, so that no image has to be pulled.
install -Ds "$paxlab" image/usr/bin/paxlab
ldd "$paxlab" | grep -o '/[^ ]*' | xargs cp --parents -Lt image
tar -C image -c . | podman import -q --change ENV=PATH=/usr/bin - paxlab > /dev/null

inside() { podman exec "kv-$1-node" paxlab "${@:2}"; }
await() { until inside "$1" status --json 2> /dev/null | grep -q "$2"; do sleep 0.1; done; }
bring_back() {
    # In Kubernetes, a pod's memory goes with it.
    podman volume rm -f "kv-$1-memory" > /dev/null
    podman kube play "pods/kv-$1.yaml" > /dev/null
}

"$paxlab" export kubernetes kv -o pods
cat pods/*.yaml | podman kube play - > /dev/null
await proposer1 running
inside proposer1 kv put colour red --timeout 60s
for acceptor in acceptor1 acceptor2 acceptor3; do await $acceptor '"voting":true'; done

inside proposer2 load --duration 10s --rate 500 --timeout 30s --strict &
load=$!
podman pod rm -f -t 0 kv-coordinator1 kv-acceptor1 kv-learner1 > /dev/null
inside proposer1 kv cas colour red green --timeout 60s
for node in coordinator1 acceptor1 learner1; do bring_back $node; done
wait $load

# The majority now needs the acceptor that came back, and the answer the learner that did.
await acceptor1 '"voting":true'
podman pod rm -f -t 0 kv-acceptor2 kv-learner2 > /dev/null
echo "colour is $(inside proposer2 kv get colour --timeout 60s)"

# With no majority left to admit it, an acceptor that has forgotten its votes must stay out.
podman pod rm -f -t 0 kv-acceptor3 > /dev/null
bring_back acceptor2
await acceptor2 running
inside proposer1 kv get colour --timeout 1s || echo "with one intact acceptor, exit $?"
inside acceptor2 status

mkdir pods/records
for node in proposer1 proposer2 learner1 learner2; do
    cp "$(podman volume inspect -f '{{.Mountpoint}}' "kv-$node-disk")"/records/* pods/records
done
"$paxlab" check pods
