"""Calls of a costly likelihood: their count and cap, their workers, and the file that keeps them."""
