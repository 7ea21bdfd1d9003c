"""Stage one for any geometry: convexification of the radiating field."""
