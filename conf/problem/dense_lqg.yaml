name: dense_lqg
instance: 0  # any other number draws other parameters and units
