# Two acceptors of three are too many to lose. Nothing is decided until one is back.
topology: fig2
steps:
  - submit before
  - kill acceptor2 acceptor3
  - do: submit stuck --timeout 500ms
    exit: 3
    output: no quorum
  - restart acceptor3
  - submit after
