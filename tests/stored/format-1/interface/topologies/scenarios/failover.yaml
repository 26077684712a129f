# The leader dies under load. The standby takes over, and no request is lost.
topology: failover
steps:
  - do: load --duration 1s --rate 5000 --strict
    background: true
  - sleep 300ms
  - kill coordinator1
  - wait --leader coordinator2
  - submit after
