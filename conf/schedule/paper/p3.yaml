defaults:
  - /schedule/paper/p2a@_here_
