# fig2's graph, set up for throughput: large frames, and values no longer than their requests.
name: fast
mtu: 32768

paxos:
  value_bytes: 32000
  pad: false
  window: 256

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
