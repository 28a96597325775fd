defaults:
  - /schedule/offline@_here_
