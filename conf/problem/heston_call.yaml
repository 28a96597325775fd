name: heston_call
instance: 0  # any other number draws other parameters
