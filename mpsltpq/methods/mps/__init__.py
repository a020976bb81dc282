"""lTPQ states as matrix product states."""
