"""Map named, constrained variables to the columns of one unconstrained matrix, and back."""
