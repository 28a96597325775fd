name: van_der_pol
instance: 0  # any other number draws other parameters
