# The same protocol with every role on a server: each message crosses the fabric twice.
topology: software
steps:
  - load --count 5000 --strict
  - kill acceptor1
  - submit after
