name: ranged_put
instance: 0  # any other number draws other parameters
