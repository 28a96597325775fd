# @package _global_
# The fast recipe, but never a grid.
defaults:
  - fast

recipe: neural
