# Every node loses its power under load. The logs were synced, so the lab comes back with all that
# it acknowledged.
topology: durable
steps:
  - kv put colour red
  - do: load --duration 500ms --rate 2000 --timeout 1s
    background: true
  - sleep 200ms
  - power-cut coordinator1 coordinator2 acceptor1 acceptor2 acceptor3 learner1 learner2 proposer1 proposer2
  - restart coordinator1 acceptor1 acceptor2 acceptor3 learner1 proposer1
  - do: kv get colour --timeout 300ms # Blank acceptors wait to be admitted, and nobody can admit them.
    exit: 3
    output: paxlab recover
  - recover
  - do: kv get colour
    output: red
  - wait
