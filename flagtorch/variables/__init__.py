"""Named, constrained variables as the columns of one unconstrained matrix, and back."""
