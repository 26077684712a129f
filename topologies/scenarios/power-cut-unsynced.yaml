# The same cut without `sync`: a request that was acknowledged is gone, and the check says so.
topology: durable
records: { sync: false }
check: violation
steps:
  - kv put colour red
  - power-cut coordinator1 coordinator2 acceptor1 acceptor2 acceptor3 learner1 learner2
  - do: recover
    exit: 2
    output: could lose an acknowledged request
  - do: check
    exit: 1
    output: lost
