# Replicas answer before they agree. Requests that reach them in different orders are rolled back
# and run again, but never one that was acknowledged. Two replicas go on with classic Paxos.
topology: speculative
steps:
  - load --count 200 --concurrency 1 --strict
  - link orderer all --delay 2ms --jitter 2ms # now each replica sees an order of its own
  - load --count 100 --concurrency 8 --no-pack --strict
  - do: status
    output: rollbacks
  - heal
  - kill replica1 # the leader, and with it the superquorum
  - wait --leader replica2
  - submit two
  - do: status
    output: "a classic one"
  - restart replica1 --wipe
  - wait
  - submit last
