"""The statistics of the charge that crosses a cut."""
