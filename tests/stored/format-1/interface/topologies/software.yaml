# The baseline: every role on a server, and a switch that only forwards.
name: software

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator: { roles: [coordinator], device: server }
  acceptor1: { roles: [acceptor], device: server }
  acceptor2: { roles: [acceptor], device: server }
  acceptor3: { roles: [acceptor], device: server }
  learner1: learner
  learner2: learner
  fabric: switch

links:
  - [fabric, [proposer1, proposer2, coordinator]]
  - [fabric, [acceptor1, acceptor2, acceptor3, learner1, learner2]]
