# The paper's two listings and nothing more: no Phase 1, repair or trimming. One lost frame can
# stall the log for good, and the lab stops after `window` instances.
name: bare

paxos:
  control: false
  instance_bits: 16
  round_bits: 8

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
  - [coordinator, [acceptor1, acceptor2, acceptor3]]
  - [[acceptor1, acceptor2, acceptor3], [learner1, learner2]]
  - [[learner1, learner2], coordinator] # for replies
