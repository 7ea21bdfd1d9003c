"""A disc under the surface of the ground, from its series and plane waves. It uses none of the solver."""

import numpy as np
from scipy.special import h1vp, hankel1, jv, jvp

from femconvex import Layer, Traces

LIGHT, VACUUM = 299_792_458.0, 8.8541878128e-12
SOIL = Layer(0.0, 6.0, 0.01)
HERTZ = np.linspace(2e8, 6e8, 9)


def wavenumber(hertz, permittivity, conductivity):
    angular = 2 * np.pi * hertz
    return angular / LIGHT * np.sqrt(permittivity + 1j * conductivity / (angular * VACUUM))


def towed(count=31, half_length=0.5, height=0.03, offset=0.15):
    """The sources and the receivers of a pair that moves along x."""
    line = np.c_[np.linspace(-half_length, half_length, count), np.full(count, height)]
    return line - [offset / 2, 0], line + [offset / 2, 0]


def fields(sources, receivers, hertz, soil, centre, radius, material):
    """The direct and the scattered field of each pair. ``material`` is None for metal, or (ε, σ)."""
    air, ground = wavenumber(hertz, 1, 0), wavenumber(hertz, soil.permittivity, soil.conductivity)
    # The trapezoidal rule, on a path that passes the branch points on their proper sides.
    dip = min(0.3 * air.real, 1.5 / (np.ptp(np.r_[sources[:, 0], receivers[:, 0], centre[0]]) + 0.1))
    t = np.arange(0, 2 * ground.real + 7 / sources[:, 1].min(), dip / 2)
    t = np.r_[-t[:0:-1], t]
    kappa = t - 1j * dip * np.tanh(t / dip / 2)
    weights = dip / 2 * (1 - 0.5j * (1 - np.tanh(t / dip / 2) ** 2))
    up, down = np.sqrt(air**2 - kappa**2), np.sqrt(ground**2 - kappa**2)
    offsets, heights = receivers[:, 0] - sources[:, 0], receivers[:, 1] + sources[:, 1]
    bounced = np.exp(1j * (np.outer(offsets, kappa) + np.outer(heights, up))) @ (
        weights * (up - down) / (up + down) / up
    )
    direct = 0.25j * hankel1(0, air * np.linalg.norm(receivers - sources, axis=1)) + 0.25j / np.pi * bounced

    orders, depth = np.arange(-9, 10), -centre[1]
    turning = ((kappa + 1j * down) / ground)[:, None] ** orders

    def arriving(places):
        phases = np.outer(centre[0] - places[:, 0], kappa) + np.outer(places[:, 1], up) + down * depth
        return 0.5j / np.pi * (np.exp(1j * phases) * weights / (up + down)) @ turning * 1j**orders

    returning = weights * (down - up) / (down + up) * np.exp(2j * down * depth) / down / np.pi
    mirror = (turning * 1j**orders).T @ (returning[:, None] * turning * (-1j) ** orders)
    x = ground * radius
    if material is None:
        series = -jv(orders, x) / hankel1(orders, x)
    else:
        inside = wavenumber(hertz, *material) * radius
        ratio = inside / x * jvp(orders, inside) / jv(orders, inside)
        series = (ratio * jv(orders, x) - jvp(orders, x)) / (h1vp(orders, x) - ratio * hankel1(orders, x))
    raised = np.linalg.solve(
        np.eye(len(orders)) - series[:, None] * mirror, series[:, None] * arriving(sources).T
    )
    return direct, (raised.T * (-1.0) ** orders * arriving(receivers)[:, ::-1]).sum(axis=1) * -4j


def buried_disc(centre, radius, material, antennas=None, hertz=HERTZ, soil=SOIL, noise=0.0):
    sources, receivers = antennas or towed()
    u = np.array([sum(fields(sources, receivers, each, soil, centre, radius, material)) for each in hertz]).T
    u *= 1 + noise * np.random.default_rng(0).normal(size=(*u.shape, 2)) @ [1, 1j] / 2**0.5
    return Traces(
        sources=sources, receivers=receivers, k=2 * np.pi * hertz / LIGHT, u=u, length_unit="m", layers=[soil]
    )


def radargram(centre, radius, material, antennas, interval=1e-10, count=256, peak=4e8):
    """The same for a Ricker pulse that peaks at 4 ns, as real traces in time."""
    hertz = np.fft.rfftfreq(count, interval)
    spectra, band = np.zeros((len(antennas[0]), len(hertz)), complex), (hertz > 0) & (hertz < 3 * peak)
    pulse = (hertz / peak) ** 2 * np.exp(-((hertz / peak) ** 2) + 2j * np.pi * hertz * 4e-9)
    spectra[:, band] = buried_disc(centre, radius, material, antennas, hertz[band]).u
    return np.fft.irfft((spectra * pulse).conj(), count)
