# @package _global_
# One set of settings for any problem.
defaults:
  - override /actor: polynomial
  - override /critic: auto
  - override /method: residual
  - override /optimizer: soap
  - override /schedule: warm_decay
  - override /sampler: mixed

recipe: fast
iteration:
  enabled: true
evaluation:  # a greedy action costs more than a network's
  points: 100000
  utility_paths: 2000
