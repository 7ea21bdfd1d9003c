"""The logarithmic stage one in transmission, with the source as the parameter of the equation."""
