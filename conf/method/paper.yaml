# The paper's method, with what conf/method/paper/ holds for the problem.
defaults:
  - qpde
  - optional paper@_here_: ${problem}
