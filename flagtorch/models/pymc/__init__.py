"""PyMC and Bambi models. Importing a file of this folder imports PyMC."""
