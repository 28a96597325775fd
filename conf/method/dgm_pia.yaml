# Al-Aradi et al.
defaults:
  - paper

gradient: residual
boundary: penalty
