# NetPaxos holds while all learners get the same frames from each switch in the same order. A
# frame that is lost on its way to a switch is missed by all of them alike.
topology: netpaxos
steps:
  - load --count 200 --concurrency 4 --no-pack --strict
  - link coordinator acceptor2 --drop request --count 1
  - load --count 200 --concurrency 4 --no-pack --strict
  - do: status
    output: collisions
