name: average_regulator
instance: 0  # any other number draws other parameters
