# @package _global_
defaults:
  - override /market: synthetic
  - override /recipe: paper

problem:
  name: merton_log
  rate: 0.05
  horizon: 0.08333333333333333  # one month
  wealth_shape: 2.0  # wealth starts from Gamma(wealth_shape, 1); the paper fails at 1
