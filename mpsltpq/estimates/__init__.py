"""Numbers from samples: weights, the jackknife and pairing."""
