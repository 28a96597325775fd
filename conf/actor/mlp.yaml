defaults:
  - /critic/mlp@_here_
