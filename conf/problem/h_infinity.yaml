name: h_infinity
instance: 0  # any other number draws other parameters
