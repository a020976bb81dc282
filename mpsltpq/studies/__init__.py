"""The studies, one to a file, and what they share."""
