# The faults of wipe-unsafe.yaml, with the default `rejoin: safe`. The wiped acceptor stays silent,
# so the lab waits for one that remembers, and the value survives.
topology: fig2
steps:
  - kill acceptor3 learner2
  - submit first
  - kill acceptor1 learner1 coordinator
  - restart acceptor2 --wipe
  - restart acceptor3 learner2 coordinator
  - do: submit second --timeout 500ms
    exit: 3
    output: acceptor2 is wiped
  - restart acceptor1 learner1
  - submit third
  - wait
  - do: log learner2
    output: first
