"""Turn a torch function of one row into a fast function of many. It knows nothing of models."""
