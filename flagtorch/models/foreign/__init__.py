"""Models of other libraries. Each gives a `Program`, and the rest is the same for all."""
