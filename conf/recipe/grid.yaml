# @package _global_
# Finite differences, for one to three states.
defaults:
  - fast

recipe: grid
