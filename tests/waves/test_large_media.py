"""Large weak media are simulated on coarse lattices, and must still match the series or a finer lattice."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from femconvex import Box, Ellipsoid, Scene, Sphere, simulate
from femconvex.scan.region import grid_points
from femconvex.waves import reception
from femconvex.waves.examples import example, ring_of
from femconvex.waves.series import ball_traces
from femconvex.waves.simulate import scattered_traces

K = [2 * np.pi]


def error(scan, exact):
    return np.linalg.norm(scan.u - exact) / np.linalg.norm(exact - scan.incident())


@pytest.mark.parametrize("c", [1.08, 0.92])
def test_a_disc_twenty_wavelengths_across_matches_the_series(c):
    disc = Sphere(c=c, loss=0.003, centre=(0.1, 0.2), radius=10)
    scene = Scene(targets=[disc], sources=[[16, 1]], receivers=ring_of(200, 15), wavenumbers=K)
    assert error(simulate(scene), ball_traces(scene).u) < 0.003


@pytest.mark.parametrize("cost", [0, np.inf], ids=["by convolution", "by summation"])
def test_a_rotating_camera_behind_a_sphere_matches_the_series(monkeypatch, cost):
    monkeypatch.setattr(reception, "_COST_OF_NODE", cost)
    monkeypatch.setattr("femconvex.waves.forward._SIDE", {3: 1})  # As coarse as the largest media get.
    pixels = np.linspace(-2.5, 2.5, 9)
    scene = Scene(
        targets=[Sphere(c=1.15, centre=(0.3, -0.2, 0.1), radius=1.6)],
        directions=[[1, 0, 0], [-0.6, 0.8, 0]],
        receivers=grid_points([np.array([3.0]), pixels, pixels]),
        turning=True,
        wavenumbers=K,
    )
    assert error(simulate(scene), ball_traces(scene).u) < 0.005


def test_the_tissue_example_matches_a_finer_lattice():
    scene = example("tissue")
    scene = replace(scene, sources=scene.sources[::11])
    scan = simulate(scene)
    assert error(scan, scan.incident() + scattered_traces(scene, MPI.COMM_SELF, spacing=0.2)) < 0.002
    delays = np.unwrap(np.angle(scan.u / scan.incident())[:192, 0])
    assert 3 < delays.max() < 7 and scan.speed == 1500


def test_a_smooth_medium_that_reflects_nothing_does_not_stall_the_solver(monkeypatch):
    monkeypatch.setattr("femconvex.waves.forward._MAX_ITERATIONS", 30)
    disc = Sphere(c=0.92, centre=(0, 0), radius=10, edge=4)
    scene = Scene(targets=[disc], directions=[[1, 0]], receivers=[[13, 0], [-13, 0]], wavenumbers=K)
    scan = simulate(scene)
    ahead, behind = (scan.u / scan.incident())[:, 0]
    radii = np.linspace(-13, 13, 2001)
    delay = K[0] * np.trapezoid(np.sqrt(scene.dielectric(radii, np.zeros(1))[:, 0]) - 1, radii)
    assert abs(np.angle(ahead * np.exp(-1j * delay))) < 0.05 and abs(behind - 1) < 1e-3


@pytest.mark.parametrize(
    "shape",
    [
        Ellipsoid(c=2, centre=(0, 0), radii=(5, 1), rotation=(0, 0, 30), edge=2),
        Box(c=2, centre=(0, 0), size=(4, 2), rotation=(0, 0, 45), edge=1.5),
    ],
)
def test_a_soft_edge_has_no_jump(shape):
    axis = np.linspace(-11, 11, 881)
    c = Scene(targets=[shape], sources=[[20, 0]], receivers=[[0, 20]]).dielectric(axis, axis)
    assert (c.min(), c.max()) == pytest.approx((1, 2))
    # The step's own slope is 1.9 over its width. An ellipse's distance is inexact, and steepens it.
    assert max(abs(np.diff(c, axis=a)).max() for a in (0, 1)) < 3 * 0.025 / shape.edge
