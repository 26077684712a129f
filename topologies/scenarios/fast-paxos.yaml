# Fast Paxos decides without its leader while requests reach the acceptors in one order. When they
# do not, the leader repairs the collisions. With no leader or no fast quorum, it still goes on.
topology: fast-paxos
steps:
  - load --count 200 --concurrency 1 --strict
  - do: status
    output: "leads term 1, a fast one"
  - link orderer all --delay 2ms --jitter 2ms # now each acceptor sees an order of its own
  - load --count 100 --concurrency 8 --no-pack --strict
  - do: status
    output: collisions
  - heal
  - kill acceptor4 # three are still a fast quorum
  - submit three
  - kill coordinator1
  - wait --leader coordinator2
  - restart acceptor4 --wipe
  - wait
  - submit last
