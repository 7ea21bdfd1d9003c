"""Parametrisations of the medium, each with its prior: uniform bodies, and a free map."""
