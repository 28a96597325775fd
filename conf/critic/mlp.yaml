name: mlp
width: 512
depth: 1
activation: sigmoid  # sigmoid, tanh, sin or softplus
beta: 0.6
