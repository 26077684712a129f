# The leader dies under load. The standby takes over, and no request is lost.
# With `--target bmv2`, simple_switch runs the same program.
topology: p4
steps:
  - do: load --duration 1s --rate 2000 --strict
    background: true
  - sleep 300ms
  - kill coordinator1
  - wait --leader coordinator2
  - submit after
