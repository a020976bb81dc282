"""Any function over a grid of parameters, as one dataset."""
