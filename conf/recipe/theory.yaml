# @package _global_
# The algorithm of the paper's theorem: SGD, N^−β outside the weights, smooth truncation.
defaults:
  - override /method: truncated
  - override /optimizer: sgd
  - override /schedule: constant

recipe: theory
