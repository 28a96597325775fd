name: bond
instance: 0  # any other number draws other parameters
