"""What the medium around the targets is, as far as the speed of its waves tells."""

SPEED_OF_LIGHT = 299_792_458.0


def is_sound(speed: float) -> bool:
    """Whether a wave is slower, in m/s, than light in any soil or tissue."""
    return speed < SPEED_OF_LIGHT / 30
