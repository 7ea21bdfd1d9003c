"""What a medium does to a wave: scenes, Green's functions, series and the forward solver."""
