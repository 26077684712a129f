# Runs counter.rs as the proposer and the learners. Build it with `cargo build --example counter`.
nodes:
  client:
    roles: [proposer]
    command: [../target/debug/examples/counter, proposer, "{config}"]
  coordinator: coordinator
  acceptor1: acceptor
  acceptor2: acceptor
  acceptor3: acceptor
  learner1: &replica
    roles: [learner]
    command: [../target/debug/examples/counter, learner, "{config}"]
  learner2: *replica

links:
  - [coordinator, [client, acceptor1, acceptor2, acceptor3, learner1, learner2]]
  - [[acceptor1, acceptor2, acceptor3], [learner1, learner2]]
