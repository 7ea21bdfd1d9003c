"""``femconvex inspect``: what was understood of a scan, and a picture of it."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from femconvex.cli.reading import add_reading_options, read_with_report

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from femconvex.scan.measurement import Measurement

_EPILOG = """\
example:
  femconvex inspect scan.csv --source 0 0 -400 --plane -100 --reference empty.csv"""
_FEWEST_FOR_NOISE = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("file", type=Path, metavar="FILE", help="the scan: .npz, .h5, .mat or a text table")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="PICTURE", help="where to draw (default: NAME-inspect.png, here)"
    )
    parser.add_argument("--no-plots", action="store_true", help="print only")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from femconvex.plot.files import picture_path

    picture = picture_path(args.output or f"{args.file.stem}-inspect.png")
    scan, findings = read_with_report(args)
    print(args.file)
    for topic, finding in (findings | _geometry(scan) | _prospects(scan)).items():
        print(f"  {topic:<16} {finding}", flush=True)
    if not args.no_plots:
        from femconvex.plot.scan import draw_scan

        draw_scan(scan, picture)
        print(f"Picture: {picture}")


def _span(axis: "NDArray", unit: str) -> str:
    steps = axis[1:] - axis[:-1]
    if not steps.size:
        return f"{axis[0]:g} {unit}".rstrip()
    even = steps.max() < 1.01 * steps.min()
    spacing = f"{steps.mean():.4g}" if even else f"{steps.min():.4g} to {steps.max():.4g}"
    return f"{axis[0]:.5g} to {axis[-1]:.5g} {unit}".rstrip() + f", {len(axis)} values in steps of {spacing}"


def _geometry(scan: "Measurement") -> dict[str, str]:
    from math import tau

    from femconvex.scan.calibration.survey import length_text

    unit = scan.length_unit
    (vector,) = (given for given in (scan.source, scan.direction) if given is not None)
    point = ", ".join(f"{value:g}" for value in vector)
    wavelengths = f"{length_text(tau / scan.k[-1], scan)} to {length_text(tau / scan.k[0], scan)}"
    missing = 0 if scan.valid is None else scan.u.size - int(scan.valid.sum())
    return {
        "x": _span(scan.x, unit),
        "y": _span(scan.y, unit),
        "plane": f"z = {scan.z:g} {unit}".rstrip()
        + f", targets at {'larger' if scan.side > 0 else 'smaller'} z",
        "source": f"plane wave along ({point})"
        if scan.source is None
        else f"point at ({point}) {unit}".rstrip(),
        "wavenumbers": _span(scan.k, unit and f"rad/{unit}"),
        "wavelengths": wavelengths,
        "samples": f"{scan.u.size:,}, of which {f'{missing:,}' if missing else 'none'} missing",
        "flux": "not in the file; it will be derived" if scan.du_dn is None else "measured",
    }


def _prospects(scan: "Measurement") -> dict[str, str]:
    import numpy as np

    from femconvex.scan.calibration import survey
    from femconvex.scan.noise import estimate_noise

    gain = survey.constant_gain(scan)
    lines = {"constant gain": f"about {abs(gain):.3g} at {np.angle(gain, deg=True):z.0f}°"}
    if min(scan.u.shape) == 1:
        return lines
    per_wavelength = 2 * np.pi / scan.k[-1] / max(survey.widest_step(scan.x), survey.widest_step(scan.y))
    x, y = (survey.length_text(survey.lateral_resolution(scan, axis), scan) for axis in (scan.x, scan.y))
    depth, reach, at = (
        survey.length_text(measure(scan), scan)
        for measure in (survey.depth_resolution, survey.depth_reach, survey.typical_depth)
    )
    enough = min(scan.u.shape) >= _FEWEST_FOR_NOISE
    return lines | {
        "noise": f"{estimate_noise(scan):.2%} of the field, per sample"
        if enough
        else "too few samples to tell",
        "sampling": f"{per_wavelength:.1f} steps per shortest wavelength; depths to {reach} do not alias",
        "resolution": f"about {x} in x, {y} in y and {depth} in z, for targets {at} from the plane",
    }
