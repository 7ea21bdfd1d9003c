"""Stage two's model of a known medium, and its changes to one."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, ring_scene, sphere_scene
from mpi4py import MPI

from femconvex import InversionSettings, Sphere
from femconvex.imaging.evidence import empty_fit
from femconvex.imaging.fit import fit
from femconvex.imaging.image import pieces
from femconvex.imaging.intake import take_in
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.outlines import as_bodies, freed, halves, merged
from femconvex.imaging.spheres import SMALL, Balls
from femconvex.imaging.targets import targets_of
from femconvex.imaging.trial import without_menders
from femconvex.models.bodies import Bodies
from femconvex.models.body import SOFTNESS, Body
from femconvex.models.image import Image
from femconvex.models.level_set import LevelSet
from femconvex.waves.model import Detail, Problem, Work
from femconvex.waves.t_matrices import TMatrices, has_t_matrices
from femconvex.waves.volume import Volume


@pytest.mark.parametrize(("polarisation", "c", "error"), [(None, 5, 0.02), (None, 12, 0.025), ("x", 3, 0.04)])
@pytest.mark.parametrize("depth", [0.3, 0.32, 0.5])
def test_the_rough_lattice_gives_the_series_however_shallow_the_ball(polarisation, c, error, depth):
    scan = exact_scan(sphere_scene(c, (0, 0, depth - 1), polarisation=polarisation), 0.02)
    problem = Problem(take_in(scan, InversionSettings()).experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF))
    ball = Body.ball(np.array([0, 0, depth]), 0.2, complex(c - 1))
    medium = Bodies((ball,))
    scattered, exact = (
        np.concatenate(Volume(problem, medium).scattered(medium)),
        Balls(problem, SMALL).field_of(ball),
    )
    assert np.linalg.norm(scattered - exact) < error * np.linalg.norm(exact)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("contrast", [2 + 0.3j, -0.5 + 0j, complex(np.inf)])
def test_t_matrices_and_the_lattice_agree_on_a_block_beside_an_ellipsoid(dimension, contrast):
    disc = Sphere(c=4, centre=(0.15, -0.1), radius=0.2)
    scan = exact_scan(sphere_scene(), 0.02) if dimension == 3 else exact_traces(ring_scene([disc]), 0.02)
    experiments = take_in(
        scan, InversionSettings(region=(-1, 1, -1, 1) if dimension == 2 else None)
    ).experiments
    problem = Problem(experiments.thinned(3, 3), MPI.COMM_SELF, Work(MPI.COMM_SELF), Detail.FINE)
    oval, block = (
        Body.ball(np.array(centre[:dimension]), 0.18, value)
        for centre, value in (((-0.3, 0.1, 0.5), contrast), ((0.3, -0.1, 0.6), 3 + 0j))
    )
    oval.parameters[oval.stretch] = 0.12
    block.parameters[block.corners[-2 if dimension == 2 else 3]] = 0.9
    parts = Bodies((oval.freeing(oval.stretch), block.freeing(block.stretch, block.corners)))
    assert has_t_matrices(problem, parts)
    waves, lattice = (
        np.concatenate(a.scattered(parts)) for a in (TMatrices(problem, parts), Volume(problem, parts, 1e-4))
    )
    # A lattice takes metal for a medium with a thin skin.
    assert np.linalg.norm(waves - lattice) < (0.035 if oval.conductor else 0.015) * np.linalg.norm(lattice)


def disc_problem(c, loss=0.0, noise=0.01):
    disc = Sphere(c=3, centre=(0.15, -0.1), radius=0.2)
    object.__setattr__(disc, "c", c)
    object.__setattr__(disc, "loss", loss)
    traces = exact_traces(ring_scene([disc]), noise)
    experiments = take_in(traces, InversionSettings(region=(-1, 1, -1, 1))).experiments
    return Problem(experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF))


@pytest.mark.parametrize(("c", "loss", "start"), [(3.0, -0.2, 2 + 0.1j), (-0.4, 0.0, -0.8 + 0j)])
def test_a_fit_stops_at_the_materials_that_exist(c, loss, start):
    ball = Body.ball(np.array([0.15, -0.1]), 0.2, start)
    (found,) = fit(disc_problem(c, loss), Bodies((ball,))).medium
    assert found.contrast == pytest.approx(complex(max(c, 0) - 1), abs=0.2)
    assert found.contrast.real >= -1 - 1e-9 and found.contrast.imag >= 0


def test_a_faint_host_gets_no_share_of_its_guests_field():
    host, guest = (Body.ball(np.array([0.15, -0.1]), *each) for each in ((0.35, 0.01 + 0j), (0.2, 2 + 0j)))
    misfit = Misfit(disc_problem(3.0), medium := Bodies((host, guest)))
    misfit.evaluate(medium)
    of_host, of_guest = np.linalg.norm(shares := misfit.shares(), axis=1)
    np.testing.assert_allclose(
        shares.sum(axis=0), misfit.scattered * misfit.gains[0], atol=1e-3 * abs(misfit.scattered).max()
    )
    assert of_host < 0.03 * of_guest


@pytest.mark.parametrize(("gap", "joined"), [(0.15, True), (0.6, False)])
def test_the_halves_of_a_bar_are_tried_as_one_if_they_are_near(gap, joined):
    x, y = axes = [np.arange(-1.2, 1.2, 0.02), np.arange(-0.5, 0.5, 0.02)]
    bar = (abs(x[:, None]) < 1) & (abs(y) < 0.2)
    pair = [LevelSet.around(Image(axes, bar & (side * x[:, None] > gap / 2)), 2 + 0j) for side in (-1, 1)]
    models = list(merged(Bodies(tuple(pair))))
    assert {tuple(part.islands for part in model) for model in models} == ({(1,)} if joined else set())


@pytest.mark.parametrize(
    ("offset", "radius", "contrast", "count"),
    [(0.35, 0.2, 1.1, 1), (0.45, 0.2, 1, 1), (0.35, 0.2, 2, 2), (0.5, 0.2, 1, 2), (0, 0.1, 0.2, 2)],
)
def test_parts_are_one_target_if_they_meet_side_by_side_in_one_material(offset, radius, contrast, count):
    intake = take_in(exact_scan(sphere_scene(), 0.02), InversionSettings())
    parts = (
        Body.ball(np.array([0, 0, 0.5]), 0.2, 1 + 0j),
        Body.ball(np.array([offset, 0, 0.5]), radius, contrast + 0j),
    )
    found = replace(empty_fit(intake.experiments), medium=Bodies(parts), fields=np.ones((2, 1)))
    targets = targets_of(intake.frame, found, np.zeros((2, 2)))
    assert len(targets) == count
    if count == 1:
        assert (targets[0].c, targets[0].centre[0], targets[0].extent[0]) == pytest.approx(
            (1.5 + contrast / 2, offset / 2, offset + 0.4), abs=0.02
        )


@pytest.mark.parametrize("seed", range(12))
def test_every_change_of_shape_takes_a_part_however_soft_or_thin(seed):
    random, d = np.random.default_rng(seed), 2 + seed % 2
    body = Body.ball(np.zeros(d), random.uniform(0.02, 0.6), 0.5 + 0j)
    body.parameters[body.stretch] = random.normal(0, 0.5, len(body.stretch))
    body.parameters[SOFTNESS] = random.choice([0, 2.5])
    body = body.freeing(body.stretch, SOFTNESS)
    for part in (*freed(body), *halves(body), *(part for parts in as_bodies(body) for part in parts)):
        assert np.isfinite(part.bounds()).all() and (part.size > 0).all()


@pytest.mark.parametrize(("share", "left", "kept"), [(0.008, 0.006, 1), (0.008, 0.0, 2), (0.03, 0.02, 2)])
def test_a_speck_within_the_models_error_is_kept_only_if_it_leaves_much_less_than_itself(share, left, kept):
    nothing, size = empty_fit(disc_problem(3.0).experiments), 1e4
    medium = Bodies(tuple(Body.ball(np.array([x, 0.0]), 0.1, 1 + 0j) for x in (-0.5, 0.5)))
    chi2 = nothing.experiments.noise + (left * size) ** 2
    assert (
        len(without_menders(replace(nothing, medium=medium, chi2=chi2, fields=size * np.diag([1, share]))))
        == kept
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_ball_behind_a_strong_body_is_found_in_that_bodys_field(dimension):
    disc = Sphere(c=4, centre=(0.15, -0.1), radius=0.2)
    scan = exact_traces(ring_scene([disc]), 0.02) if dimension == 2 else exact_scan(sphere_scene(), 0.02)
    problem = Problem(take_in(scan, InversionSettings()).experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF))
    middle = (problem.experiments.region.lower + problem.experiments.region.upper) / 2
    behind = 0.3 * np.eye(dimension)[-1]
    strong, weak = Body.ball(middle - behind, 0.2, 6 + 0j), Body.ball(middle + behind, 0.15, 0.5 + 0j)
    fields = []
    for medium in (Bodies((strong, weak)), Bodies((strong,))):
        fields.append(np.concatenate((model := TMatrices(problem, medium)).scattered(medium)))
    added = fields[0] - fields[1]
    among, alone = (
        Balls(problem, SMALL).best(added, [weak.centre + 0.03], each)[0] for each in (model, None)
    )
    assert among.fall > 0.95 * np.linalg.norm(added) ** 2 > 1.2 * alone.fall
    assert np.linalg.norm(among.body.centre - weak.centre) < 0.03


@pytest.mark.parametrize("metal", [6j, 18j])
def test_foam_is_a_piece_of_the_image_however_strong_the_metal_beside_it(metal):
    x, y = np.ix_(*(axes := [np.arange(-2, 2, 0.04)] * 2))
    foam, bar = np.hypot(x + 0.6, y) < 0.9, (abs(x - 1.3) < 0.25) & (abs(y) < 0.4)
    assert [each.value for each in pieces(Image(axes, 0.45 * foam + metal * bar))] == pytest.approx(
        [metal, 0.45]
    )
