"""Two-time correlations of local operators."""
