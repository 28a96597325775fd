name: synthetic
mu: 0.1
sigma: 0.2
