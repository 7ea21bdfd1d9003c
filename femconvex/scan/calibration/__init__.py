"""From what an instrument recorded to a total field that the inversion can use. NumPy and SciPy only."""
