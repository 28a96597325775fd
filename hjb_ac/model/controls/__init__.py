"""How the Hamiltonian is minimised over a set of actions."""
