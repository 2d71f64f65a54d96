"""Plain densities with heavy tails, which serve as proposals and as envelopes."""
