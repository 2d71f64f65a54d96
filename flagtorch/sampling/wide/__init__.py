"""Few long chains of Hamiltonian Monte Carlo, for hundreds of columns that no reservoir holds."""
