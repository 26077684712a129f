# A data-centre fabric: the spines coordinate, the leaves accept, and each host has a single link.
name: leaf-spine

nodes:
  spine1: coordinator
  spine2: coordinator
  leaf1: acceptor
  leaf2: acceptor
  leaf3: acceptor
  proposer1: proposer
  proposer2: proposer
  learner1: learner
  learner2: learner

links:
  - [[spine1, spine2], [leaf1, leaf2, leaf3]]
  - [leaf1, proposer1]
  - [leaf2, [proposer2, learner1]]
  - [leaf3, learner2]
