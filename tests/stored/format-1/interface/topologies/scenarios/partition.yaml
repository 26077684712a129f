# The leader ends up with a minority. That side decides nothing, the other goes on, and they heal.
topology: failover
steps:
  - submit before
  - partition proposer1,coordinator1,acceptor1,learner1
  - do: submit minority --via proposer1 --timeout 500ms
    exit: 3
  - submit majority --via proposer2
  - heal
  - submit after --via proposer1
  - wait
  - do: log learner1
    output: majority
