"""Fourier transforms of correlations in time."""
