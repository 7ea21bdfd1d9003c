"""Stage one: images that need no first guess, from which stage two starts."""
