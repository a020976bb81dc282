"""The local Gibbs density operator itself, truncated so that densities and currents are kept."""
