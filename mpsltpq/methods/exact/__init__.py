"""`Exact`: the trace over the whole basis, one sector at a time."""
