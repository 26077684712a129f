# switch1 stamps and votes, so with one other switch it is a majority.
topology: colocated
steps:
  - kill switch3
  - submit two-switches
  - restart switch1 # loses its term, and keeps its votes
  - submit after
  - do: log
    output: two-switches
