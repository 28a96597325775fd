name: diffusing_household
instance: 0  # any other number draws other parameters
