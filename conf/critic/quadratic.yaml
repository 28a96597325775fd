name: quadratic
width: 32
activation: tanh
