# Cheridito et al., without jumps.
defaults:
  - paper

boundary: penalty
