# The paper's schedule for the problem, from conf/schedule/paper/; online for any other.
defaults:
  - online
  - optional paper@_here_: ${problem}
