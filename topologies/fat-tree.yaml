# A fat tree with k = 4. Two core switches coordinate, and an aggregation switch in each of three
# pods accepts. Each host has a single link, and a pod to itself.
name: fat-tree

nodes:
  core1: coordinator
  core2: switch
  core3: coordinator
  core4: switch
  agg1: acceptor
  agg2: switch
  agg3: switch
  agg4: acceptor
  agg5: acceptor
  agg6: switch
  agg7: switch
  agg8: switch
  edge1: switch
  edge2: switch
  edge3: switch
  edge4: switch
  edge5: switch
  edge6: switch
  edge7: switch
  edge8: switch
  proposer1: proposer
  proposer2: proposer
  learner1: learner
  learner2: learner

links:
  - [[core1, core2], [agg1, agg3, agg5, agg7]]
  - [[core3, core4], [agg2, agg4, agg6, agg8]]
  - [[agg1, agg2], [edge1, edge2]]
  - [[agg3, agg4], [edge3, edge4]]
  - [[agg5, agg6], [edge5, edge6]]
  - [[agg7, agg8], [edge7, edge8]]
  - [edge1, proposer1]
  - [edge3, proposer2]
  - [edge5, learner1]
  - [edge7, learner2]
