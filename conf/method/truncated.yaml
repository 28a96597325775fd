defaults:
  - qpde

truncation: true
scaling: none
