"""Other tools' draws. One file a tool; `read.py` lists the readers."""
