# Any one of the three can be lost.
topology: cheap
steps:
  - submit both-switches
  - kill switch2
  - submit the-server-votes
  - restart switch2
  - kill switch1
  - submit the-server-leads
  - restart switch1
  - wait --leader switch1
  - kill server1
  - submit both-switches-again
