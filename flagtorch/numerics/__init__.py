"""Tensor arithmetic that the other packages share."""
