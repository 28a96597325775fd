rounds: 5000
