# The paper's two listings in P4. To edit them, name listings.p4 in place of its compiled JSON.
name: listings

paxos:
  control: false
  instance_bits: 16
  round_bits: 8
  value_bytes: 64

nodes:
  proposer1: proposer
  coordinator: { roles: [coordinator], program: listings.json, entries: "{name}.txt" }
  acceptor1: &acceptor { roles: [acceptor], program: listings.json, entries: acceptor.txt }
  acceptor2: *acceptor
  acceptor3: *acceptor
  learner1: learner
  learner2: learner

# A node's ports count from 1, in this order.
links:
  - [coordinator, [proposer1, acceptor1, acceptor2, acceptor3, learner1, learner2]]
  - [[acceptor1, acceptor2, acceptor3], [learner1, learner2]]
