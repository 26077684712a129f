name: format-1
topology: kv
paxos:
  window: 64
datapath: user
seed: 1
check: ok
steps:
  - kv put colour red
  - restart learner2 --wipe
  - do: kv cas colour red blue
    output: Success
    timeout: 1m
  - restart proposer1
  - kv get colour
  - wait
  - partition proposer2
  - do: kv get colour --via proposer2 --timeout 50ms
    background: true
    exit: 3
  - sleep 1ms
