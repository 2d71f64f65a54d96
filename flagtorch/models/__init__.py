"""A user's model as batched log densities. `languages.py` lists the kinds of model."""
