# Disk Paxos: the acceptor switches are disks. Each keeps a block for each coordinator and decides
# nothing. The coordinators are servers, which write their own blocks and read the others.
name: disk-paxos

paxos:
  protocol: disk

nodes:
  proposer1: proposer
  proposer2: proposer
  edge: switch
  coordinator1: { roles: [coordinator], device: server }
  coordinator2: { roles: [coordinator], device: server }
  disk1: acceptor
  disk2: acceptor
  disk3: acceptor
  learner1: learner
  learner2: learner

links:
  - [[proposer1, proposer2, learner1, learner2], edge]
  - [edge, &coordinators [coordinator1, coordinator2]]
  - [*coordinators, [disk1, disk2, disk3]]
