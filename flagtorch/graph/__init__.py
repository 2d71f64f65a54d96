"""Build the table of each anchor's neighbours. Only this package imports FAISS."""
