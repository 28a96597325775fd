# @package _global_
defaults:
  - override /recipe: paper

problem:
  name: p4
  as_printed: false  # true: the printed squared sine in V
