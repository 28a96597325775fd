# @package _global_
# The settings of the paper's experiments.
defaults:
  - override /method: paper
  - override /schedule: paper

recipe: paper
