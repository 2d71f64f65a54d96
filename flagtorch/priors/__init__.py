"""From a reservoir's draws to a kernel mixture, and the choice among kernels."""
