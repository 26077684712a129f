# The README's story: a lab goes on deciding when one acceptor of three is killed.
topology: fig2
steps:
  - do: submit value
    output: "instance 1: value"
  - kill acceptor2
  - do: submit another
    output: another
