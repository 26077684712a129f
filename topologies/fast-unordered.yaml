# fast-paxos without the switch that orders: each proposer has a link of its own to each acceptor.
name: fast-unordered

paxos:
  protocol: fast

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator1: coordinator
  coordinator2: { roles: [coordinator], standby: true }
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  acceptor4: acceptor
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], &acceptors [acceptor1, acceptor2, acceptor3, acceptor4]]
  - [*acceptors, [learner1, learner2, coordinator1, coordinator2]]
