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
