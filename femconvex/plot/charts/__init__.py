"""Pictures of the data and of the run: a scan, its prediction, and convergence."""
