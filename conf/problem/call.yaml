name: call
instance: 0  # any other number draws other parameters
