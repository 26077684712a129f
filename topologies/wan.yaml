# Three sites, each a switch that coordinates and accepts. The timers follow from the latencies.
name: wan

nodes:
  site1: { roles: [coordinator, acceptor] }
  site2: { roles: [coordinator, acceptor] }
  site3: { roles: [coordinator, acceptor] }
  proposer1: proposer
  proposer2: proposer
  learner1: learner
  learner2: learner

links:
  - { between: [site1, site2], latency: 20ms, bandwidth: 1Gbit }
  - { between: [site2, site3], latency: 30ms, bandwidth: 1Gbit }
  - { between: [site1, site3], latency: 40ms, bandwidth: 1Gbit }
  - [site1, [proposer1, learner1]]
  - [site2, proposer2]
  - [site3, learner2]
