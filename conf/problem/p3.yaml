# @package _global_
defaults:
  - override /recipe: paper

problem:
  name: p3
  as_printed: false  # true: the printed powers 2, 4, 6 in ζ, not the L1 norm behind Table 4
