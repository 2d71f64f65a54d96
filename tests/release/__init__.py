"""What each release promised. `record.py` wrote the folder that has its commit's name."""

from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASES = ("555187f", "26c57e2")
