# NetPaxos breaks the rule that no instance gets two values. One link loses one frame, so the two
# learners number the rest differently.
topology: netpaxos
check: violation
steps:
  - submit first
  - link acceptor2 learner1 --drop request --count 1
  - load --count 20 --concurrency 1 --strict
