# One switch is both the coordinator and an acceptor, so three switches do the work of four.
name: colocated

nodes:
  proposer1: proposer
  proposer2: proposer
  switch1: { roles: [coordinator, acceptor] }
  switch2: acceptor
  switch3: acceptor
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], switch1]
  - [switch1, [switch2, switch3]]
  - [[switch1, switch2, switch3], [learner1, learner2]]
