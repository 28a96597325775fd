defaults:
  - /method/paper/p2a@_here_
