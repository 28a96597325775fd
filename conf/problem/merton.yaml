# @package _global_
defaults:
  - override /market: synthetic
  - override /recipe: paper

problem:
  name: merton
  rate: 0.05
  horizon: 0.08333333333333333  # one month
  risk_aversion: 1.0
