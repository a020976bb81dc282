"""What else can happen to a chain: a start of one's own, a quench, a drive and baths."""
