name: pendulum
anywhere: false  # start at any angle, and not hanging
instance: 0  # any other number draws other parameters
