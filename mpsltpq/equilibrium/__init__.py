"""Local Gibbs states without noise: their values, and the fields that give measured densities."""
