name: exchange_rate
instance: 0  # any other number draws other parameters
