"""Other tools' files: draws and tables in, draws out."""
