"""Datasets in, datasets out. Nothing here evolves a state."""
