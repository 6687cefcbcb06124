"""Bayesian inverse problems: priors, the Laplace approximation and Markov chains."""
