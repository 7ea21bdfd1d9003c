"""The faults of an instrument, found from what a fitted medium leaves of the samples."""
