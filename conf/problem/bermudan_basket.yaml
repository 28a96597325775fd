name: bermudan_basket
dates: 8
instance: 0  # any other number draws other parameters
