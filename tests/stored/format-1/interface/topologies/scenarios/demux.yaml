# All votes arrive on one interface, so only the ids tell them apart. One acceptor's repeated
# votes are still one vote.
topology: demux
steps:
  - kill acceptor1
  - submit two-voters
  - link acceptor3 demux --duplicate 100%
  - kill acceptor2
  - do: submit one-voter-twice --timeout 500ms
    exit: 3
