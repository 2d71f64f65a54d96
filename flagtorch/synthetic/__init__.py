"""Synthetic rows: the old likelihood, learned in the form of the model's own."""
