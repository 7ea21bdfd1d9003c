"""Labels and sentences that the pictures, the viewer, the report and the terminal share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.material import Material
from femconvex.imaging.result import Result, Target
from femconvex.imaging.units import host_ratio
from femconvex.plot import units
from femconvex.plot.content.voxels import image_box
from femconvex.scan.antennas import Antennas

# Pictures leave out a smaller loss, which a fit gives to lossless targets too. The tables hold it.
VISIBLE_LOSS = 0.02
# Air in the thinnest of solids has about this c. Soft tissue that is faster than water has far more.
_DENSEST_VOID = 0.75
# Where the permittivity is known, a hole has less than this.
_MOST_IN_A_VOID = 2.0
_SOFT = "pressure-release"


def is_logarithmic(result: Result) -> bool:
    """Whether stage one was the logarithmic method, whose values can be far off. Format 1 had no other."""
    method = "logarithmic" if result.settings.get("paper") else result.settings.get("method", "logarithmic")
    return result.plane is not None and method == "logarithmic"


def is_sound(result: Result) -> bool:
    return result.background.get("wave") == "sound"


def is_migrated(result: Result) -> bool:
    return bool(result.settings.get("migrated"))


def axis_label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def length(value: float, unit: str) -> str:
    # Rounding error in a coordinate that should be 0 would print as 1e-17.
    return f"{float(f'{round(value, 12) + 0.0:.4g}'):g}".replace("-", "−") + (unit and f" {unit}")


def point(coordinates: Iterable[float], unit: str = "") -> str:
    return f"({', '.join(length(value, '') for value in coordinates)}) {unit}".rstrip()


def wavenumber(k: float, unit: str) -> str:
    return f"k = {k:.3g}{f' rad/{unit}' if unit else ''}"


def wavenumber_label(unit: str) -> str:
    return axis_label("k", unit and f"rad/{unit}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def material(
    value: complex, in_map: bool = False, medium: Material | None = None, density: float | None = None
) -> str:
    """What an object with this c + i loss is, in the units of the ``medium`` around it if that is given.

    The ``density`` is for sound, as in a result's image of it.
    """
    if math.isinf(value.real):
        return "conductor" if density is None else "rigid" if density else _SOFT
    void = "void, " * (is_void(value.real, in_map, medium) and density is None)
    heavy = "" if density is None else f", ρ = {figure(density, in_map)}"
    if medium is not None:
        return void + units.label(medium, value.real, value.imag, value.imag >= VISIBLE_LOSS) + heavy
    loss = f" + {figure(value.imag, in_map)}i" if value.imag >= VISIBLE_LOSS else ""
    return f"{void}c = {figure(value.real, in_map)}{loss}{heavy}"


def figure(value: float, in_map: bool) -> str:
    """A value of c or of loss. A map gets a third decimal, since tissues differ by a few hundredths."""
    return f"{value:z.{2 + in_map}f}"


def interval(target: Target, medium: Material | None = None) -> str:
    """Empty if it has none."""
    if medium is not None:
        return units.interval(medium, target)
    return " to ".join(figure(end, target.model == "map") for end in target.c_interval or ())


def is_void(c: float, in_map: bool, medium: Material | None) -> bool:
    """Whether a body may be a hole. For sound a low c is a faster material, and a map has only regions."""
    if medium is not None and medium.wave == "microwave" and medium.value(c) > _MOST_IN_A_VOID:
        return False
    return not in_map and c <= _DENSEST_VOID and (medium is None or medium.wave != "sound")


def _kind(target: Target, result: Result) -> str:
    if is_sound(result):
        return {"dielectric": "fluid", "conductor": _SOFT}.get(target.kind, target.kind)
    medium, host = Material.of(result.background), host_ratio(result).real
    medium = medium and replace(medium, speed=medium.speed / host**0.5)
    return "void" if is_void(target.c / host, target.model == "map", medium) else target.kind


def geometry(result: Result) -> str:
    """Where the receivers and the sources are."""
    unit = result.length_unit
    if result.receivers is None:
        plane = f"Detector plane at z = {length(result.plane or 0.0, unit)}"
        if result.source is None:
            return f"{plane}; plane wave along {point(result.direction or ())}"
        return f"{plane}; source at {point(result.source, unit)}"

    def placed(points: NDArray, noun: str) -> str:
        points = Antennas(points).distinct()[0].places
        distances = np.linalg.norm(points - image_box(result).mean(axis=1), axis=1)
        ends = dict.fromkeys(length(float(f"{end:.3g}"), "") for end in (distances.min(), distances.max()))
        return f"{counted(len(points), noun)} at {' to '.join(ends)} {unit}".rstrip()

    if result.sources is None:
        senders = counted(len(Antennas(np.asarray(result.directions)).distinct()[0]), "plane wave") + ","
    else:
        senders = placed(result.sources, "source")
    return f"{senders} and {placed(result.receivers, 'receiver')} from the centre of the image"


def meaning(result: Result) -> str:
    """What the verdict means."""
    if is_migrated(result):
        return "A migrated section shows where the ground reflects. It lists no targets."
    if result.verdict == "not checked":
        if is_logarithmic(result):
            return "Stage one's image gives places and shapes, but its c can be far off."
        return "Stage one's image gives places, shapes and approximate values, with no intervals."
    limit = "the noise and the allowed error" if result.allowed_error else "the noise"
    subject = "The map accounts" if result.model == "map" else "The targets below account"
    return {
        "explained": f"{subject} for the data, down to {limit}.",
        "unexplained": "No model was found that fits the data. Do not rely on anything below.",
        "no target": "The data hold nothing above the noise.",
    }[result.verdict]


def kind_of_answer(result: Result) -> str:
    """Whether it is a map or bodies, and so how to read the table of targets. Empty if it is neither."""
    if result.model == "bodies" and result.targets:
        around = "among the layers" if result.background["kind"] == "layered" else "in a uniform background"
        return f"The answer is a set of bodies {around}."
    if result.model != "map":
        return ""
    sentences = ["The answer is a map, in which c may vary from point to point."]
    if result.c_uncertainty is not None:
        typical, largest = np.median(result.c_uncertainty), result.c_uncertainty.max()
        sentences.append(f"The 95 % half-width of c is typically {typical:.2g}, and at most {largest:.2g}.")
    if result.targets:
        sentences.append("Its targets are its distinct regions, each with its typical c.")
    return " ".join(sentences)


def fit(result: Result) -> str:
    """The misfit, if there is one, and what it is measured against."""
    sentences = [f"The noise is {100 * result.noise_level:.3g} % of the field (root mean square)."] * (
        not is_migrated(result)
    )
    if result.misfit is not None:
        sentences.insert(0, f"Misfit {result.misfit:.3f}, where pure noise gives 1.")
    if result.allowed_error is not None:
        share = f"{100 * result.allowed_error:.3g} %"
        sentences.append(
            f"The verdict allows {share} of the scattered field for errors of the instrument and the solver."
        )
    return " ".join(sentences)


def caveat(result: Result) -> str:
    """A warning that must stay with a picture when it is copied out of the report. Empty if none."""
    if is_migrated(result):
        return ""
    values = (
        "trust the positions more than the values" if is_logarithmic(result) else "values are approximate"
    )
    verdict = {
        "explained": "",
        "unexplained": "Unexplained: this image does not fit the data.",
        "no target": "No target: the data are consistent with noise.",
        "not checked": f"Not checked against the data: {values}.",
    }[result.verdict]
    return f"{verdict} {result.caution}".strip()


def target_columns(result: Result, targets: Sequence[Target]) -> dict[str, list[str]]:
    """The table of targets, by heading. It is ASCII but for the unit."""
    unit = result.length_unit
    # Three figures of the smallest target's size, whatever the unit.
    size, dimension = min(max(target.extent) for target in targets), len(targets[0].centre)
    decimals = max(0, 2 - math.floor(math.log10(size))) if 0 < size < math.inf else 3
    measure = axis_label("area" if dimension == 2 else "volume", unit and f"{unit}^{dimension}")

    def row(number: int, target: Target) -> dict[str, str]:
        metal, volume, in_map = target.kind != "dielectric", target.volume, target.model == "map"
        values = {
            "c": figure(target.c, in_map),
            "95 % interval": interval(target) or "-",
            "max c": figure(target.c_max, in_map),
            "loss": figure(target.loss, in_map),
        }
        return {
            "#": str(number),
            "kind": _kind(target, result),
            axis_label("centre", unit): ", ".join(f"{value:z.{decimals}f}" for value in target.centre),
            **({} if target.depth is None else {axis_label("depth", unit): f"{target.depth:z.{decimals}f}"}),
            axis_label("extent", unit): " x ".join(f"{value:.{decimals}f}" for value in target.extent),
            measure: f"{volume:.0f}" if 100 <= volume < 1e7 else f"{volume:.3g}",
            **(dict.fromkeys(values, "-") if metal else values),
        }

    rows = [row(number, target) for number, target in enumerate(targets, 1)]
    return {heading: [each[heading] for each in rows] for heading in rows[0]}
