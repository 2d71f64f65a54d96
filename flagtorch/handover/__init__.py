"""A result with the holder's own model and rows beside it: for ArviZ, and as a page."""
