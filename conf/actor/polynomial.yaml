name: polynomial
width: 32
activation: tanh
degree: 7  # of the skip path; falls to 3 as the dimension grows
