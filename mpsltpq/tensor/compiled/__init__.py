"""Updates as single compiled calls. numba is slow to import, so these load only when needed."""
