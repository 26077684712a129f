# The architecture in Figure 2 of "Paxos Made Switch-y": one coordinator switch, three acceptor
# switches, and learners that tell the acceptors apart by interface.
name: fig2

paxos:
  instance_bits: 32
  round_bits: 8
  value_bytes: 1024
  window: 4096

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
