name: log_cost
instance: 0  # any other number draws other parameters and units
strength: 1.0  # λ
