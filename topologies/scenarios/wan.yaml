# Two sites lose their link and talk through the third. Then the leader's site goes dark.
topology: wan
steps:
  - link site1 site2 down
  - submit around --via proposer2
  - kill site1
  - submit after --via proposer2
  - do: submit stranded --via proposer1 --timeout 500ms
    exit: 3
    output: proposer1 has no path to
  - restart site1
  - heal
  - wait
