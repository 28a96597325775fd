# separable on a box of 4 to 20 dimensions, quadratic otherwise
defaults:
  - quadratic
  - separable

name: auto
