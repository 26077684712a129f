# With the listings alone, one lost 2A leaves a hole that nothing fills. Later instances are chosen,
# but no learner may run them. This is why there is a control plane.
topology: bare
steps:
  - submit first
  - partition acceptor1,acceptor2,acceptor3
  - do: submit lost --timeout 100ms
    exit: 3
  - heal
  - do: submit later --timeout 500ms
    exit: 3
    output: stalled at instance 2
