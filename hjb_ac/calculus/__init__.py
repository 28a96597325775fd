"""Derivatives, the smoothing of kinks, quadrature and stiff steps. Nothing here knows of a control problem."""
