# Speculative Paxos: three servers run each request as it arrives, and a proposer is done when all
# three answer from the same log. One plain switch puts the requests in one order.
name: speculative

paxos:
  protocol: speculative

nodes:
  proposer1: proposer
  proposer2: proposer
  orderer: switch
  replica1: &replica [coordinator, acceptor, learner]
  replica2: *replica
  replica3: *replica

links:
  - [[proposer1, proposer2], orderer]
  - [orderer, [replica1, replica2, replica3]]
