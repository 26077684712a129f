# A leader that was frozen wakes up in a later term, and can overwrite nothing.
topology: failover
steps:
  - do: load --duration 1s --rate 5000 --strict
    background: true
  - sleep 200ms
  - pause coordinator1
  - wait --leader coordinator2
  - resume coordinator1
  - submit after
  - wait --leader coordinator2
