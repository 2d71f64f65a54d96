"""Calls of a costly likelihood: their cap, their workers, and the file that keeps them."""
