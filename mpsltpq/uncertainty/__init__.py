"""From runs to values, uncertainties and trust. It alone decides which further runs are made."""
