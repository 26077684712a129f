# The store stays linearizable across a change of leader.
topology: kv
steps:
  - do: load --workload kv --duration 1s --rate 2000
    background: true
  - kv put colour red
  - kill coordinator1
  - kv cas colour red blue
  - do: kv cas colour red green
    exit: 1
  - do: kv get colour --via proposer2
    output: blue
