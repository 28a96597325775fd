# The actor's rate has the squared residual added to its denominator.
defaults:
  - paper

feedback: damped
