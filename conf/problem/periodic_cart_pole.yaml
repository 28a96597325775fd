name: periodic_cart_pole
instance: 0  # any other number draws other parameters
