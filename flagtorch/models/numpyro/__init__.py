"""NumPyro models. Importing a file of this folder imports JAX."""
