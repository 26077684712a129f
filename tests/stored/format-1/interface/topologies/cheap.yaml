# Cheap Paxos: two switches are a majority, and a server votes or leads only while one is down.
name: cheap

nodes:
  proposer1: proposer
  proposer2: proposer
  switch1: { roles: [coordinator, acceptor] }
  switch2: acceptor
  server1: { roles: [coordinator, acceptor], device: server, standby: true }
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2], [switch1, switch2]]
  - [switch1, switch2]
  - [[switch1, switch2], server1]
  - [[switch1, switch2, server1], [learner1, learner2]]
