"""Transport coefficients from the Green–Kubo formula."""
