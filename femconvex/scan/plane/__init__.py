"""The quick path for one source and a plane grid of detectors, in free space."""
