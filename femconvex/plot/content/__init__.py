"""What the pictures of a result show: its images, the objects in them, and the antennas."""
