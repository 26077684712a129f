# Why a wiped acceptor must not vote at once: it helps to choose a second value for instance 1.
topology: fig2
paxos:
  rejoin: unsafe
check: violation
steps:
  - kill acceptor3 learner2
  - do: submit first # only acceptor1, acceptor2 and learner1 see this
    output: "instance 1:"
  - kill acceptor1 learner1 coordinator
  - restart acceptor2 --wipe
  - restart acceptor3 learner2 coordinator # a majority, in which nobody knows of `first`
  - do: submit second
    output: "instance 1:"
