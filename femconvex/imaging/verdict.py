"""Whether a fit explains the data, and what to suspect if it does not."""

import numpy as np

from femconvex.imaging.refine.body import resonates
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.result import Comparison, Verdict
from femconvex.scan.echo import Echo
from femconvex.scan.frame import Frame, Scan, SearchBox

# The share of an echo that an explanation may miss. The lattice alone misses up to 2 % at a resonance.
_TOLERATED_ERROR = 0.04
_LARGEST_MISFIT = 1.15
# With less noise than this share of the echo, the misfit is measured against that share.
_NOISE_FLOOR = 0.02
_COMPARED_WAVENUMBERS = 25


def misfit(echo: Echo, fit: Fit) -> float:
    """The root-mean-square residual of a sample, over its noise."""
    noise = echo.samples + (echo.unresolved if any(map(resonates, fit.parts)) else 0)
    return float(np.sqrt((echo.rest + fit.chi2) / max(noise, _NOISE_FLOOR**2 * fit.signal)))


def judge(echo: Echo, fit: Fit, box: SearchBox) -> tuple[Verdict, list[str]]:
    """The verdict, and notes for the user.

    The misfit of the samples alone would pass a wrong model, since noise swamps a weak echo in each
    sample. The compressed data do not.
    """
    outside = not all(box.holds(part.middle) for part in fit.parts)
    fits_nodes = fit.excess <= 5 * fit.chance + _TOLERATED_ERROR**2 * fit.signal
    fits_samples = misfit(echo, fit) <= _LARGEST_MISFIT
    if fits_nodes and fits_samples and fit.solved and not outside:
        resonance = "Part of the echo varies too sharply with frequency to be fitted, and counts as noise."
        return "explained" if fit.parts else "no target", [
            resonance
        ] if echo.unresolved > 0.1 * echo.samples else []

    notes = []
    if not fits_nodes:
        share = np.sqrt(fit.excess / max(Fit.empty(echo).excess, fit.excess))
        notes.append(f"The model leaves {share:.0%} of the echo unexplained, beyond the noise.")
    if echo.rest > _LARGEST_MISFIT**2 * max(echo.samples - fit.residual.size, 1) and not fits_samples:
        notes.append(
            "The data vary between neighbouring samples more than a wave and the noise can. Check the "
            "order and the units of the frequencies, the noise level if you gave one, and whether the scan "
            "needs a reference."
        )
    if outside:
        notes.append(
            "A target lies outside the region searched. Centre the scan over it, or give its range of depth."
        )
    elif not fits_nodes:
        notes.append(
            "Check the source's position, the units and the time convention. The cause may also be a "
            "target beside the aperture or beyond the depth searched, or one that absorbs, conducts or has "
            "c below 1."
        )
    if not fit.solved:
        notes.append(
            "The forward solver did not converge for this model, which is too resonant to be trusted."
        )
    return "unexplained", notes


def comparison(scan: Scan, frame: Frame, echo: Echo, fit: Fit) -> Comparison:
    chosen = np.unique(np.linspace(0, len(scan.k) - 1, _COMPARED_WAVENUMBERS).round().astype(int))
    measured = scan.ratios[0][..., chosen] / (echo.gain * fit.gain) - 1
    if scan.valid is not None:
        measured[~scan.valid[..., chosen]] = np.nan
    return Comparison(
        x=frame.origin[0] + frame.wavelength * scan.x,
        y=frame.origin[1] + frame.wavelength * scan.y,
        k=scan.k[chosen] / frame.wavelength,
        measured=measured,
        predicted=echo.at_samples(fit.echoes.sum(axis=0))[0][..., chosen],
    )
