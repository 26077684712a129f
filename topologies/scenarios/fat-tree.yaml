# A switch of each layer dies, and a link fails one way. Every host keeps a path, so nothing is lost.
topology: fat-tree
steps:
  - do: load --duration 1s --rate 2000 --strict
    background: true
  - kill core2 agg3 edge2
  - link agg1 edge1 down --one-way
  - submit around --via proposer1
  - kill core1
  - wait --leader core3
  - submit after --via proposer2
