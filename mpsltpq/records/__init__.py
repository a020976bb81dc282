"""What a result says of itself: its format, its settings and the study that made it."""
