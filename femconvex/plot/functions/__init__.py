"""Pictures of DOLFINx functions."""
