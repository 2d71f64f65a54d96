"""From a Pyro model or a plain function to batched log densities over an unconstrained matrix."""
