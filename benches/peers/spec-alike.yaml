# Speculative Paxos in the shape of its peer: three replicas, and no switch between.
paxos: { protocol: speculative }
nodes:
  proposer: proposer
  replica1: &replica [coordinator, acceptor, learner]
  replica2: *replica
  replica3: *replica
links:
  - [proposer, [replica1, replica2, replica3]]
  - [replica1, [replica2, replica3]]
  - [replica2, replica3]
