"""From anchors to a table of neighbours. Only this package imports FAISS."""
