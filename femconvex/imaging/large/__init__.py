"""Stage two for a medium many wavelengths across: a map on a lattice, fitted with no dense matrix."""
