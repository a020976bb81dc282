"""lTPQ states as dense vectors, as in the paper."""
