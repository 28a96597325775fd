# @package _global_
defaults:
  - override /recipe: paper

problem:
  name: liquidation
  mu: 0.15  # a number, or one per asset
  sigma: 0.2  # each matrix: a multiple of the identity, a diagonal, or a list of rows
  permanent_impact: 0.05  # Γ
  temporary_impact: 0.05  # Λ
  terminal_penalty: 0.1  # Ψ
  horizon: 1.0
  risk_aversion: 0.05
