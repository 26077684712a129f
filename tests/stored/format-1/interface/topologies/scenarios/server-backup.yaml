# A server stands in while the coordinator switch is dead, and hands back when it returns.
topology: server-backup
steps:
  - do: load --duration 1s --rate 5000 --strict
    background: true
  - sleep 200ms
  - kill coordinator1
  - wait --leader coordinator2
  - submit by-the-server
  - restart coordinator1
  - wait --leader coordinator1
  - submit by-the-switch
