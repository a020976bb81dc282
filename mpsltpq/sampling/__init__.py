"""Seeds, weights, error bars and workers."""
