"""The models, one to a folder. None imports another."""
