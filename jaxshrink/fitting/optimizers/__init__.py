"""The ways to minimise an objective: L-BFGS, a search, least squares and stochastic descent."""
