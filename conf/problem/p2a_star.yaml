# @package _global_
defaults:
  - override /recipe: paper

problem:
  name: p2a_star
