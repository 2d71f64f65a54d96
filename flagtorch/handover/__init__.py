"""A result as ArviZ would have it from the holder's own sampler."""
