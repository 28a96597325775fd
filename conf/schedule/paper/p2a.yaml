shift: 10.0
