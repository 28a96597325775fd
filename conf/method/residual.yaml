defaults:
  - qpde

gradient: residual
clip: 4.0
ansatz: auto
scaling: samples
action_map: release
