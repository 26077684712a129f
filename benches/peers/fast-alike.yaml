# Fast Paxos in the shape of its peer: three acceptors, one node that learns, and no switch between.
paxos: { protocol: fast }
nodes:
  proposer: proposer
  coordinator: coordinator
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  learner: learner
links:
  - [[proposer, coordinator, learner], [acceptor1, acceptor2, acceptor3]]
  - [learner, proposer]
