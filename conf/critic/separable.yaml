name: separable
rank: 20
degree: 13
