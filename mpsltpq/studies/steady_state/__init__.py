"""The state that a chain settles into between baths."""
