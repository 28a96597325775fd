# @package _global_
defaults:
  - override /recipe: paper

problem:
  name: lqr
  p: 1.0
  q: 1.0
  xi: 1.0
  epsilon: -1.0
  discount: 1.0
  radius: 1.0
