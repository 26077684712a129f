# The failover topology, with the shipped P4 program in every switch.
name: p4

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator1: { roles: [coordinator], program: paxos }
  coordinator2: { roles: [coordinator], standby: true, program: paxos }
  acceptor1: { roles: [acceptor], program: paxos }
  acceptor2: { roles: [acceptor], program: paxos }
  acceptor3: { roles: [acceptor], program: paxos }
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], [coordinator1, coordinator2]]
  - [[coordinator1, coordinator2], [acceptor1, acceptor2, acceptor3]]
  - [[acceptor1, acceptor2, acceptor3], [learner1, learner2]]
  - [[learner1, learner2], [coordinator1, coordinator2]] # for replies
