"""The methods, each behind the protocol in `base`."""
