name: household
interest: null  # by default 0.03, or that of the instance
instance: 0  # any other number draws other parameters
