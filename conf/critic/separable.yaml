name: separable
rank: 32
degree: 7
