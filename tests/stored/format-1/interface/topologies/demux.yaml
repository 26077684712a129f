# Acceptors write their id into the header, so one more switch can bring all votes to learners
# that have a single interface.
name: demux

paxos:
  acceptor_id_bits: 8

nodes:
  proposer1: proposer
  proposer2: proposer
  coordinator: coordinator
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  learner1: learner
  learner2: learner
  demux: switch

links:
  - [[proposer1, proposer2], coordinator]
  - [coordinator, [acceptor1, acceptor2, acceptor3]]
  - [[acceptor1, acceptor2, acceptor3], demux]
  - [demux, [learner1, learner2]]
  - [demux, coordinator] # for replies
