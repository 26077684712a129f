name: stored
app: kv

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator1: coordinator
  coordinator2: { roles: [coordinator], standby: true }
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], [coordinator1, coordinator2]]
  - [[coordinator1, coordinator2], [acceptor1, acceptor2, acceptor3]]
  - [[acceptor1, acceptor2, acceptor3], [learner1, learner2]]
  - [[learner1, learner2], [coordinator1, coordinator2]] # for replies

records: { keep: 128KiB, sync: true }
