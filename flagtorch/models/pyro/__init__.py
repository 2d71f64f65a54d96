"""Pyro models: their densities, checks, pooling and prediction."""
