"""The medium around the targets, as far as its wave speed tells, and c in the units of that kind of wave."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

SPEED_OF_LIGHT = 299_792_458.0
LENGTH_UNITS = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254}
FREQUENCY_UNITS = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
VACUUM_PERMITTIVITY = 8.854_187_8e-12
_DECIBELS_A_NEPER = 20 / math.log(10)
# In hertz. From here on a material is known by its refractive index, and not by its permittivity.
_INFRARED = 1e13


def metres_in(length_unit: str) -> float | None:
    """None if the unit is unknown."""
    return LENGTH_UNITS.get(length_unit.replace("µ", "u").replace("μ", "u"))


def is_sound(speed: float) -> bool:
    """Whether a wave is slower, in m/s, than light in any soil or tissue."""
    return speed < SPEED_OF_LIGHT / 30


@dataclass(frozen=True)
class Material:
    """A uniform medium. Its conversions take numbers or arrays, with c + i loss as the ratio to it.

    Attributes:
        speed: In m/s, as it would be with no loss.
        frequency: The middle of the band, in hertz.
        tangent: Its loss tangent there.
    """

    speed: float
    frequency: float | None = None
    tangent: float = 0.0

    @classmethod
    def at(cls, speed: float, k: complex, length_unit: str) -> "Material":
        """The frequency of that wavenumber is known only if the unit of length is."""
        metres, lossless = metres_in(length_unit), math.sqrt((k * k).real)
        return cls(speed, metres and lossless / metres * speed / (2 * math.pi), (k * k).imag / lossless**2)

    @classmethod
    def of(cls, background: Mapping[str, Any]) -> "Material | None":
        """From a result's ``background``. None if that does not know its speed."""
        if "speed" not in background:
            return None
        return cls(background["speed"], background.get("frequency"), background.get("loss_tangent", 0.0))

    def described(self) -> dict[str, Any]:
        """The entries of a result's ``background``."""
        entries = {"wave": self.wave, "speed": self.speed, "frequency": self.frequency}
        lossy = {"loss_tangent": self.tangent, self.names[1]: self.damping(1.0, 0.0)} if self.tangent else {}
        return entries | {self.names[0]: self.value(1.0)} | lossy

    @property
    def wave(self) -> Literal["sound", "microwave", "light"]:
        if is_sound(self.speed):
            return "sound"
        return "microwave" if self.frequency and self.frequency < _INFRARED else "light"

    @property
    def names(self) -> tuple[str, str]:
        """Of what ``value`` and ``damping`` give."""
        if self.wave == "microwave":
            return "permittivity", "conductivity"
        return "speed" if self.wave == "sound" else "refractive_index", "attenuation"

    def value(self, c: Any, loss: Any = 0.0) -> Any:
        """The speed of sound in m/s, the relative permittivity, or the refractive index."""
        index, (c, loss) = SPEED_OF_LIGHT / self.speed, self._against_lossless(c, loss)
        if self.wave == "microwave":
            return index**2 * c
        relative = ((c + 1j * loss) ** 0.5).real
        return self.speed / (relative + 1e-300) if self.wave == "sound" else index * relative

    def _against_lossless(self, c: Any, loss: Any) -> tuple[Any, Any]:
        return (c - self.tangent * loss, loss + self.tangent * c) if self.tangent else (c, loss)

    def c_at(self, value: Any) -> Any:
        """The inverse of ``value``, with no loss."""
        ratio = value / self.value(1.0)
        return ratio if self.wave == "microwave" else ratio ** (-2 if self.wave == "sound" else 2)

    def damping(self, c: Any, loss: Any) -> Any:
        """The conductivity in S/m, or the attenuation in dB/cm. None if the frequency is unknown."""
        if self.frequency is None:
            return None
        angular, (c, loss) = 2 * math.pi * self.frequency, self._against_lossless(c, loss)
        if self.wave == "microwave":
            return angular * VACUUM_PERMITTIVITY * (SPEED_OF_LIGHT / self.speed) ** 2 * loss
        return _DECIBELS_A_NEPER * angular / self.speed * ((c + 1j * loss) ** 0.5).imag / 100
