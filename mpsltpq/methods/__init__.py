"""The interface between studies and methods, and what the tensor methods share."""
