"""`fit`, `update` and `rehearse`. `steps.py` reads top to bottom; each step has a file."""
