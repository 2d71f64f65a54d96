"""Bijections that take a density nearer to a standard normal."""
