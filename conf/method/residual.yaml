defaults:
  - qpde

gradient: residual
clip: 10.0
ansatz: auto
scaling: samples
action_map: release
