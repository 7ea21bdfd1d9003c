"""Labels and sentences that the pictures, the viewer, the report and the terminal share."""

from collections.abc import Iterable

from femconvex.imaging.result import Result

MEANINGS = {
    "explained": "The targets below account for the data, down to the noise.",
    "unexplained": "No model was found that fits the data. Do not rely on anything below.",
    "no target": "The data hold nothing above the noise.",
    "not checked": "Stage one's image gives places and shapes, but its c can be far off.",
}


def axis_label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def length(value: float, unit: str) -> str:
    # Rounding error in a coordinate that should be 0 would print as 1e-17.
    return f"{round(value, 12) + 0.0:.4g}".replace("-", "−") + (unit and f" {unit}")


def point(coordinates: Iterable[float], unit: str = "") -> str:
    return f"({', '.join(length(value, '') for value in coordinates)}) {unit}".rstrip()


def geometry(result: Result, name: str = "Detector plane") -> str:
    """Where the detectors and the source are."""
    plane = f"{name} at z = {length(result.plane or 0.0, result.length_unit)}"
    if result.source is None:
        return f"{plane}; plane wave along {point(result.direction or ())}"
    return f"{plane}; source at {point(result.source, result.length_unit)}"


def fit(result: Result) -> str:
    """The misfit, if there is one, and the noise that it is measured against."""
    noise = f"The noise is {100 * result.noise_level:.3g} % of the field (root mean square)."
    return (
        noise if result.misfit is None else f"Misfit {result.misfit:.3f}, where pure noise gives 1. {noise}"
    )


def caveat(result: Result) -> str:
    """A warning that must stay with a picture when it is copied out of the report. Empty if none."""
    return {
        "explained": "",
        "unexplained": "Unexplained: this image does not fit the data.",
        "no target": "No target: the data are consistent with noise.",
        "not checked": "Not checked against the data: trust the positions more than the values.",
    }[result.verdict]
