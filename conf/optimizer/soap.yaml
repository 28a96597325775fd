name: soap
beta1: 0.95
beta2: 0.95
eps: 1.0e-12
weight_decay: 0.0
refresh: 10
