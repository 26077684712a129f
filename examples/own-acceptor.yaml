# bare.yaml with acceptor.py in place of the acceptor switches. Add --faulty to see `check` object.
paxos:
  control: false
  instance_bits: 16
  round_bits: 8

nodes:
  proposer1: proposer
  coordinator: coordinator
  acceptor1: &own
    roles: [acceptor]
    command: [python3, acceptor.py, "{bmv2_interfaces}"]
    ready: [grep, -q, " 0800 ", /proc/net/packet] # it has a socket for IPv4
  acceptor2: *own
  acceptor3: *own
  learner1: learner
  learner2: learner

links:
  - [coordinator, [proposer1, acceptor1, acceptor2, acceptor3, learner1, learner2]]
  - [[acceptor1, acceptor2, acceptor3], [learner1, learner2]]
