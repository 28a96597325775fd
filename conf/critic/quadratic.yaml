name: polynomial
width: 32
activation: tanh
unit_degree: 2
skip_degree: 2
standardise: false
linear_std: 1.0
square_std: 1.0
