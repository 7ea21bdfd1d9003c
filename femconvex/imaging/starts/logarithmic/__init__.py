"""Stage one: convexification of the system for the Fourier coefficients of log(u/u₀)/k²."""
