"""Runs from a state of one's own, after a quench, under a drive or between baths."""
