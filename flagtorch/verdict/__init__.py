"""The checks on a stage, and the doubts that they raise."""
