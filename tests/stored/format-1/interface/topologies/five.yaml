# Five acceptors, so that any two may fail.
name: five

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator1: coordinator
  coordinator2: { roles: [coordinator], standby: true }
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  acceptor4: acceptor
  acceptor5: acceptor
  learner1: learner
  learner2: learner
  learner3: learner

links:
  - [[proposer1, proposer2], &coordinators [coordinator1, coordinator2]]
  - [*coordinators, &acceptors [acceptor1, acceptor2, acceptor3, acceptor4, acceptor5]]
  - [*acceptors, &learners [learner1, learner2, learner3]]
  - [*learners, *coordinators] # for replies
