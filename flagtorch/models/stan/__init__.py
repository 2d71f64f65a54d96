"""A prior written out for Stan and brms. Neither is needed to write it."""
