# Fast Paxos: proposers send straight to the acceptors, and three of the four must give a request
# the same instance. All requests pass one plain switch, which puts them in one order.
name: fast-paxos

paxos:
  protocol: fast

nodes:
  proposer1: proposer
  proposer2: proposer
  orderer: switch
  coordinator1: coordinator
  coordinator2: { roles: [coordinator], standby: true }
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  acceptor4: acceptor
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], orderer]
  - [orderer, &acceptors [acceptor1, acceptor2, acceptor3, acceptor4]]
  - [*acceptors, &learners [learner1, learner2]]
  - [*learners, orderer] # for replies
  - [[coordinator1, coordinator2], orderer]
