"""Stage one for any geometry: contrast-source inversion with a Carleman weight."""
