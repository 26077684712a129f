# A link, and then a spine, fail for good under load. The fabric routes around both.
topology: leaf-spine
steps:
  - do: load --duration 1s --rate 2000 --strict
    background: true
  - link spine1 leaf1 down
  - submit around --via proposer1
  - kill spine1
  - wait --leader spine2
  - submit after --via proposer1
