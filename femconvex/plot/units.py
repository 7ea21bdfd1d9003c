"""The words for c and the loss in a field's own units, where a result knows its background."""

import math
from collections.abc import Sequence

from femconvex.backgrounds.material import FREQUENCY_UNITS, Material
from femconvex.imaging.result import Result, Target

# For each quantity: its heading, and how a value of it is written.
_WORDS = {
    "speed": ("speed of sound (m/s)", "{} m/s"),
    "permittivity": ("relative permittivity", "εr = {}"),
    "refractive_index": ("refractive index", "n = {}"),
    "attenuation": ("attenuation (dB/cm)", "{} dB/cm"),
    "conductivity": ("conductivity (S/m)", "{} S/m"),
}


def drawn_in(result: Result) -> Material | None:
    """The material whose units the pictures use. None for microwaves in air, where c is the permittivity."""
    material = Material.of(result.background)
    return None if material is None or _is_air(material) else material


def _is_air(material: Material) -> bool:
    return material.wave == "microwave" and abs(material.value(1.0) - 1) < 0.002


def headings(material: Material) -> tuple[str, str]:
    """Of its value, and of its damping."""
    return _WORDS[material.names[0]][0], _WORDS[material.names[1]][0]


def _figure(material: Material, c: float, loss: float) -> str:
    """With four digits of the background's value, or five of a refractive index."""
    decimals = 3 + (material.wave == "light") - math.floor(math.log10(material.value(1.0)))
    return f"{material.value(c, loss):.{max(decimals, 0)}f}" if c > 0 or material.wave == "microwave" else "-"


def label(material: Material, c: float, loss: float, with_loss: bool) -> str:
    """Such as "1480 m/s, 0.5 dB/cm"."""
    text = _WORDS[material.names[0]][1].format(_figure(material, c, loss))
    if with_loss and (damping := material.damping(c, loss)) is not None:
        text += ", " + _WORDS[material.names[1]][1].format(f"{damping:.3g}")
    return text


def interval(material: Material, target: Target) -> str:
    """Ascending, although the speed falls as c rises. Empty if the target has none."""
    ends = sorted(target.c_interval or (), reverse=material.wave == "sound")
    return " to ".join(_figure(material, end, target.loss) for end in ends)


def background(result: Result) -> str:
    """A sentence on what the units rest on. Empty if the background is unknown."""
    if (material := Material.of(result.background)) is None:
        return ""
    name = headings(material)[0].removesuffix(" (m/s)")
    text = f"The background's {name} is {material.value(1.0):.5g}{' m/s' * (material.wave == 'sound')}."
    if layers := result.background.get("layers"):
        places = ["around the antennas", *(f"below {a['top']:z.4g} {result.length_unit}" for a in layers[1:])]
        parts = (
            f"{a['permittivity']:.4g} and {a['conductivity']:.3g} S/m {b}"
            for a, b in zip(layers, places, strict=True)
        )
        return f"The permittivity and the conductivity are {', then '.join(parts)}."
    if material.frequency is None:
        return text
    unit = [unit for unit, size in FREQUENCY_UNITS.items() if size <= max(material.frequency, 1)][-1]
    return (
        f"{text} The {material.names[1]} is that at {material.frequency / FREQUENCY_UNITS[unit]:.4g} {unit}."
    )


def columns(result: Result, targets: Sequence[Target]) -> dict[str, list[str]]:
    """The table of those targets in these units, by heading. Empty if it would only repeat that of c."""
    material = Material.of(result.background)
    numbered = [(str(number), each) for number, each in enumerate(targets, 1) if each.kind == "dielectric"]
    densities = _densities([each for _, each in numbered])
    if material is None and densities:
        return {"#": [number for number, _ in numbered]} | densities
    if (
        material is None
        or not numbered
        or (
            _is_air(material)
            and "layers" not in result.background
            and not any(round(a.loss, 2) for _, a in numbered)
        )
    ):
        return {}
    value, damping = headings(material)
    table = {
        "#": [number for number, _ in numbered],
        value: [_figure(material, each.c, each.loss) for _, each in numbered],
        "95 % interval": [interval(material, each) or "-" for _, each in numbered],
    }
    if material.frequency:
        # A lossless fit leaves rounding error in its loss.
        table[damping] = [f"{round(material.damping(each.c, each.loss), 9):z.3g}" for _, each in numbered]
    return table | densities


def _densities(targets: Sequence[Target]) -> dict[str, list[str]]:
    if not any(each.density for each in targets):
        return {}
    return {
        "relative density": [f"{each.density:.3f}" if each.density else "-" for each in targets],
        "its interval": [
            " to ".join(f"{a:.3f}" for a in each.density_interval or ()) or "-" for each in targets
        ],
    }
