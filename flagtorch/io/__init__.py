"""The stored format, other tools' draws, and data tables."""
