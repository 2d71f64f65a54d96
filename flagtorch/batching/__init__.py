"""From a torch function of one row to a fast function of many. It knows nothing of models."""
