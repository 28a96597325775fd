name: pathwise
dt: 0.001
start_scale: 1.0  # particles start in the domain shrunk by this factor
