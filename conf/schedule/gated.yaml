# The actor learns only while the residual's L² norm is at most 1.
defaults:
  - paper

feedback: gated
