name: polynomial
width: 32
activation: tanh
unit_degree: 1
skip_degree: 3
standardise: true
linear_std: 1.0
square_std: 1.0
