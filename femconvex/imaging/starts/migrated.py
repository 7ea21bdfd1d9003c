"""A quick look at a line over the ground: its migrated section."""

from dataclasses import asdict

import numpy as np

from femconvex.errors import InputError
from femconvex.imaging.result import Result
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.stages import versions
from femconvex.scan.migration import section
from femconvex.scan.traces import Traces

_NOTE = (
    "This is the migrated section. It shows where the ground reflects, and not what is there: its c is the "
    "first layer's, times 1 plus the strength of the reflection against the strongest."
)


def migrated(traces: Traces, settings: InversionSettings) -> Result:
    """Against the first layer, and through all of them."""
    x, y, image = section(traces)
    if settings.region is not None:
        if len(settings.region) != 4:
            raise InputError("the scan is in 2D: give the region as XMIN XMAX YMIN YMAX")
        columns, rows = (
            (low <= a) & (a <= high)
            for a, (low, high) in zip((x, y), np.reshape(settings.region, (2, 2)), strict=True)
        )
        x, y, image = x[columns], y[rows], image[np.ix_(columns, rows)]
        if min(image.shape) < 2:
            raise InputError("the region holds nothing of the section under the line: give another")
    c = 1 + image / (image.max() or 1)
    given = {
        name: list(value) if isinstance(value, tuple) else value for name, value in asdict(settings).items()
    }
    return Result(
        x=x,
        y=y,
        z=None,
        c=c,
        c_convexified=c,
        loss=np.zeros(c.shape),
        verdict="not checked",
        misfit=None,
        noise_level=0.0,
        targets=(),
        plane=None,
        source=None,
        sources=traces.sources,
        receivers=traces.receivers,
        notes=(_NOTE,),
        settings=given | {"migrated": True},
        versions=versions(),
    )
