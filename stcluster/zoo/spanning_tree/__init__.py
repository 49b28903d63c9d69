"""The spanning-tree model: its equations, priors, Laplace approximation and simulator."""
