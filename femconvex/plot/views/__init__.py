"""The pictures of a result's images: maps, cuts and surfaces."""
