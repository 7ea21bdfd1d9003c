"""A second background, written here alone, carries a scan through the forward solver and stage one."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, ring_scene, sphere_scene
from mpi4py import MPI

from femconvex import InversionSettings, Scene, Sphere
from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.imaging.intake import take_in
from femconvex.imaging.starts.contrast_source.driver import convexify
from femconvex.imaging.targets import targets_in_image
from femconvex.scan.antennas import detectors, lamp
from femconvex.scan.incident import incident_wave
from femconvex.scan.traces import listeners, senders
from femconvex.waves.forward import Sweep
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import by_gmres
from femconvex.waves.medium import Medium, Response
from femconvex.waves.series import ball_traces

INDEX = 1.3
BAND = np.linspace(2.5, 4.5, 4)
DISC = Sphere(c=2.5, centre=(0.2, -0.1), radius=0.3)


@dataclass(frozen=True)
class Denser:
    """Uniform, with the wavenumber INDEX × k. Its G is INDEX² times that of free space there."""

    has_series = False

    def fields(self, antennas, k, points, precision):
        strength = 1 if antennas.plane_waves else INDEX**2
        return [strength * each for each in FREE_SPACE.fields(antennas, INDEX * k, points, precision)]

    def potential(self, lattice, k, components):
        return FREE_SPACE.potential(lattice, INDEX * k, components)

    def outgoing_waves(self, lines, k, components):
        return FREE_SPACE.outgoing_waves(lines, INDEX * k, components)


@pytest.mark.parametrize("electric", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_forward_solver_gives_the_exact_series_in_another_background(dimension, electric):
    places, along = np.random.default_rng(0).normal(size=(2, 6, dimension))
    places *= 1.5 / np.linalg.norm(places, axis=1, keepdims=True)
    ball = Sphere(c=2.5, centre=(0.1, 0, -0.1)[:dimension], radius=0.25)
    # A faint second target has a lattice of its own, which the ball's field must reach.
    faint = Sphere(c=1.001, centre=(-0.8, 0, 0)[:dimension], radius=0.1)
    polarised = {"source_polarisations": along, "receiver_polarisations": along[::-1]} if electric else {}
    scene = Scene(
        targets=[ball], sources=places, receivers=-places, paired=True, wavenumbers=[4.0], **polarised
    )
    traces = ball_traces(scene)
    exact = INDEX**2 * (traces.u - traces.incident())[:, 0]

    k, (sources, receivers) = (
        4 / INDEX,
        (replace(a(traces), background=Denser()) for a in (senders, listeners)),
    )
    sweep, field = Sweep(replace(scene, targets=[ball, faint]), sources, gap=0.5), 0
    for medium, moments in zip(sweep.media, sweep.moments(k), strict=True):
        waves = receivers.waves(k, np.ix_(*medium.lattice.axes()))
        field += (waves * moments.reshape(waves.shape)).sum(axis=(1, 2))
    assert len(sweep.media) == 2
    assert np.linalg.norm(field - exact) < 0.015 * np.linalg.norm(exact)


def test_stage_one_finds_a_disc_in_another_background():
    traces = exact_traces(ring_scene([DISC], wavenumbers=INDEX * BAND), 0.02)
    settings = InversionSettings(refine=False)
    intake = take_in(replace(traces, k=BAND, u=INDEX**2 * traces.u), settings, Denser())
    assert intake.experiments.background == Denser()
    first = convexify(intake.experiments, settings, MPI.COMM_SELF, lambda *_: None, {}, lambda _: None)
    (target,) = targets_in_image(intake.frame, first.image)
    assert target.centre == pytest.approx(DISC.centre, abs=0.03)
    assert target.c == pytest.approx(DISC.c, rel=0.1)


@pytest.mark.parametrize("polarisation", [None, "x", "y"])
@pytest.mark.parametrize("light", [((0.3, -0.2, -3), None), (None, (0.36, 0.48, 0.8))])
def test_a_planes_incident_wave_and_its_slope_are_those_of_its_antenna(light, polarisation):
    places, step = np.random.default_rng(0).normal(size=(5, 3)) / 2, np.array([0, 0, 1e-5])
    source = lamp(*light, polarisation)[np.zeros(5, int)]
    below, above = (source.at(BAND, detectors(places + a, polarisation)) for a in (-step, step))
    field, slope = incident_wave(*light, *places.T[..., None], BAND, polarisation)
    np.testing.assert_allclose(field, (above + below) / 2, rtol=1e-7)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


def test_a_plane_in_another_background_is_taken_in_as_traces():
    axis = np.linspace(-1, 1, 11)
    scan = exact_scan(sphere_scene(c=1.0, x=axis, y=axis, wavenumbers=INDEX * BAND), 0.02)
    intake = take_in(replace(scan, k=BAND, u=INDEX**2 * scan.u), InversionSettings(), Denser())
    assert intake.planar is None
    # The direct wave is that of the denser medium, so nothing but noise is left beside it.
    assert intake.experiments.noise_level == pytest.approx(0.02, rel=0.2)
    assert np.linalg.norm(intake.experiments.data) ** 2 == pytest.approx(intake.experiments.noise, rel=0.3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_coarse_lattice_gives_a_weak_medium_its_true_delay(dimension):
    k, forward = 2 * np.pi, []
    for spacing in (0.32, 0.15):
        lattice = Lattice.centred(np.full(dimension, -2.5), np.full(dimension, 2.5), spacing)
        points = np.ix_(*lattice.axes())
        contrast = 0.25 * np.exp(-sum(a * a for a in points)).ravel()
        phase = k * (np.cos(0.4) * points[0] + np.sin(0.4) * points[1])
        wave = np.broadcast_to(np.exp(1j * phase), lattice.shape).reshape(1, -1).astype(np.complex64)
        response = Response(Medium(lattice, contrast, 0 * contrast), k)
        total, _ = by_gmres(FREE_SPACE.potential(lattice, k, 1), response, wave, wave, 1e-4, 100)
        forward.append(np.vdot(wave, response(total)))
    assert forward[0] == pytest.approx(forward[1], rel=0.005)
