# Frames are lost, repeated and reordered on the way to and from the acceptors. Each request runs once.
topology: fig2
steps:
  - link proposer1 coordinator --loss 10% --duplicate 10%
  - link coordinator acceptor1 --loss 20% --reorder 20%
  - link coordinator acceptor2 --loss 20% --delay 1ms --jitter 1ms
  - link acceptor3 learner1 --duplicate 50%
  - load --count 5000 --timeout 30s --strict
