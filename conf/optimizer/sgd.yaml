# With this optimiser the mlp keeps N^−β outside its weights and multiplies the rate by N^(2β−1).
name: sgd
