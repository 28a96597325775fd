name: sp100
