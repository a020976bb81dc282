"""Transport coefficients of the infinite chain, extrapolated in bond dimension and in time."""
