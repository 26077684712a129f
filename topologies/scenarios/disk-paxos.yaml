# The disks decide nothing. A second coordinator finds in the first one's blocks a value that no
# learner has heard of, and must choose it again. The first then wakes to a later ballot.
topology: disk-paxos
steps:
  - submit first
  - link coordinator1 edge --drop decision
  - do: submit unheard --timeout 10ms # on all disks, and told to nobody
    exit: 3
  - pause coordinator1
  - wait --leader coordinator2
  - do: log learner1
    output: unheard
  - resume coordinator1
  - heal
  - kill disk3 # two of three are enough
  - submit last
