"""Batched chains on tensors and callables. Nothing here knows of Pyro, FAISS, files or names."""
