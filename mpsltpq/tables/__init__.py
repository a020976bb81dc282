"""Profiles and matrices from text tables and `.npy` files."""
