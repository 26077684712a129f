# A learner misses many windows, and another loses its log. Both copy what the acceptors have trimmed.
topology: five
paxos:
  window: 16
steps:
  - kill learner2 acceptor4 acceptor5
  - load --count 500 --no-pack --strict
  - submit last
  - restart learner2
  - restart learner3 --wipe
  - wait
  - do: log learner2
    output: last
  - do: log learner3
    output: last
