name: two_modes
instance: 0  # any other number draws other parameters
