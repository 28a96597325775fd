name: market_making
limit: 5  # of the inventory, on either side
instance: 0  # any other number draws other parameters
