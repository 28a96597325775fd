# @package _global_
defaults:
  - override /market: sp100
  - override /recipe: paper

problem:
  name: merton_no_short
  rate: 0.05
  horizon: 0.08333333333333333  # one month
  risk_aversion: 1.0
