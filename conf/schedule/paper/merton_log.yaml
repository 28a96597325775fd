defaults:
  - /schedule/paper/merton@_here_
