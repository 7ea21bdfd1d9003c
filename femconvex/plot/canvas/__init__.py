"""Tools that know nothing of results: figures, colours, labels and 3D rendering."""
