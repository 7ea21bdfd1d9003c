"""Data against prediction for traces, the first look at them, and convergence."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_results import SET_UPS, made_up_echo, made_up_traces_result
from saved_figures import panel

from femconvex import Scene, Sphere, Traces
from femconvex.plot.charts.comparison import draw_comparison
from femconvex.plot.charts.convergence import draw_convergence
from femconvex.plot.charts.gathers import gather_of
from femconvex.plot.charts.scan import draw_scan
from femconvex.scan.antennas import Antennas
from femconvex.waves.scene import empty_traces

pytestmark = pytest.mark.filterwarnings("error")


def gather(result, order=slice(None)):
    places = result.directions if result.sources is None else result.sources
    return gather_of(Antennas(places[order], plane_waves=result.sources is None), result.receivers[order], "")


def cells(axes):
    return axes.collections[0].get_array()


@pytest.mark.parametrize(
    ("set_up", "labels"),
    [
        ("far ring", ("receiver's angle (deg)", "source's angle (deg)")),
        ("plane waves", ("receiver's angle (deg)", "wave's angle (deg)")),
        ("line array", ("receiver's x", "source's x")),
        ("towed pair", ("receiver's x", "")),
        ("dome", ("receiver, neighbours together", "source, neighbours together")),
        ("hand-held", ("x", "y")),
    ],
)
def test_every_trace_has_a_cell_whatever_their_order(set_up, labels):
    result = made_up_traces_result([], set_up, voxels=4)
    order = np.random.default_rng(1).permutation(len(result.receivers))
    plain, shuffled = gather(result), gather(result, order)
    assert plain.labels == labels
    assert set(plain.table.ravel()) - {-1} == set(range(len(order)))
    assert np.array_equal(np.where(shuffled.table < 0, -1, order[shuffled.table]), plain.table)


def test_a_cell_of_a_ring_lies_at_the_angles_of_its_trace():
    result = made_up_traces_result([], voxels=4)
    ring = gather(result)
    for points, angles in ((result.receivers, ring.x[:, None]), (result.sources, ring.y)):
        error = ring.cells(points @ [1, 1j]) - 16.7 * np.exp(1j * np.radians(angles))
        assert np.nanmax(abs(error)) < 1e-6
    assert ((ring.table >= 0).sum(axis=0) == 241).all()


def test_gaps_repeated_pairs_and_receivers_that_move_with_the_source():
    line = np.c_[np.r_[0:10, 30:40], np.zeros(20)]
    broken = gather_of(Antennas(np.full((20, 2), -5.0)), line, "")
    assert broken.x[broken.table[:, 0] < 0].tolist() == [10, 29]
    twice = gather_of(Antennas(np.full((40, 2), -5.0)), np.r_[line, line], "")
    assert twice.table[0].tolist() == [0, 20]
    sources = np.repeat(line, 3, axis=0)
    streamer = gather_of(Antennas(sources), sources + np.tile([[0.1, 0], [0.2, 0], [0.3, 0]], (20, 1)), "")
    assert streamer.table[:, :2].tolist() == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize("set_up", ["far ring", "towed pair", "hand-held"])
def test_the_difference_holds_what_the_prediction_leaves(tmp_path, figures, set_up):
    centre = (0.2, 0.1, 0)[: np.shape(SET_UPS[set_up]["receivers"])[1]]
    result = made_up_traces_result([Sphere(c=2, centre=centre, radius=0.3)], set_up, voxels=4)
    data = replace(result.comparison, predicted=0.75 * result.comparison.measured)
    draw_comparison(result, data, tmp_path / "data.png")
    measured, left = (cells(panel(figures[0], name)) for name in ("Measured", "Difference: 25 % of measured"))
    assert measured.mask.any() and np.array_equal(left.mask, measured.mask)
    assert left.compressed() == pytest.approx(0.25 * measured.compressed())


def test_the_last_row_peaks_at_a_faulty_receiver_and_is_level_over_the_sources(tmp_path, figures):
    result = made_up_traces_result([Sphere(c=2, centre=(0.2, 0.1), radius=0.3)], "plane waves", voxels=4)
    faulty = (result.receivers == result.receivers[5]).all(axis=1)
    ones = np.ones_like(result.comparison.measured)
    data = replace(result.comparison, measured=ones, predicted=ones - 0.5 * faulty[:, None])
    draw_comparison(result, data, tmp_path / "data.png")
    rows = [each.lines[0] for each in figures[0].axes if each.get_title().startswith("Where")]
    by_receiver, by_source, by_k = (np.ma.compressed(each.get_ydata()) for each in rows)
    assert np.sort(by_receiver)[-2:] == pytest.approx([0, 50])
    assert np.r_[by_source, by_k] == pytest.approx(50 * faulty.mean() ** 0.5)


def test_the_first_look_at_traces_removes_the_gain_and_finds_the_delay(tmp_path, figures):
    scan = empty_traces(Scene(wavenumbers=np.linspace(3, 30, 40), **SET_UPS["towed pair"]))
    echo = 0.1 * made_up_echo([Sphere(c=2, centre=(0.15, -0.2), radius=0.1)], scan)
    draw_scan(replace(scan, u=(2 - 3j) * (scan.incident() + echo)), tmp_path / "scan.png")
    assert np.ma.median(cells(panel(figures[0], "Scattered field"))) == pytest.approx(0.001, rel=0.1)
    mesh = panel(figures[0], "Delay").collections[0]
    # The pair straddles the point at its 19th place.
    depth = mesh.get_coordinates()[mesh.get_array()[:, 18].argmax() :, 0, 1][:2].mean()
    assert depth == pytest.approx(np.hypot(1, 0.15) - 0.15, abs=0.03)


@pytest.mark.parametrize("count", [1, 2, 12])
def test_a_few_traces_with_no_direct_wave_at_one_wavenumber_are_drawn(tmp_path, figures, count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    draw_scan(Traces(sources=points, receivers=points, k=[3], u=np.ones((count, 1))), tmp_path / "scan.png")
    assert cells(panel(figures[0], "Scattered field")).compressed().tolist() == [1] * count
    assert panel(figures[0], "Median").texts[0].get_text() == "no direct wave"


def test_the_passes_of_a_minimisation_are_drawn_apart(tmp_path, figures):
    draw_convergence(made_up_traces_result([], voxels=4).history, tmp_path / "convergence.png")
    lines = panel(figures[0], "Convexification").lines
    assert [line.get_xdata()[0] for line in lines] == [0, 90, 180, 89.5, 179.5]
