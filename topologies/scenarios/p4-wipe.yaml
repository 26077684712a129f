# A value is chosen by two acceptors. One is wiped, and stays silent until the other is back, so the
# value survives. Nothing else restarts, since on bmv2 every restart is a wipe.
topology: p4
steps:
  - partition acceptor3,learner2
  - submit first
  - partition acceptor1,learner1,coordinator1
  - restart acceptor2 --wipe
  - do: submit second --timeout 1s
    exit: 3
    output: "acceptor2: wiped"
  - heal
  - submit third
  - wait
  - do: log learner2
    output: first
  - kill acceptor1 # The one that was wiped votes again.
  - submit fourth
