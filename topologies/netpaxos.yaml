# NetPaxos, a teaching mode: switches only forward. One orders the requests, three pass them on,
# and each learner numbers what arrives on each interface. One lost frame can break agreement.
name: netpaxos

paxos:
  protocol: netpaxos

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator: coordinator
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], coordinator]
  - [coordinator, &acceptors [acceptor1, acceptor2, acceptor3]]
  - [*acceptors, &learners [learner1, learner2]]
  - [*learners, coordinator] # for replies
