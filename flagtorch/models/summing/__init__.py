"""Sum or integrate out local variables whose elements are independent given the others."""
