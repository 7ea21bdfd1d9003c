from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from trace_scans import assert_same_traces, with_echo

from femconvex import InputError, read_measurement

SETS = {2001: (720, 760, 5), 2005: (1670, 1670, 1)}
HEADER = """\
# Institut Fresnel, Marseille
# Polarization : {}
# Number of frequencies : 2
# Number of views : {}
#
"""


@cache
def measurement(year=2001, views=36, te=False, turn=0, kept=3):
    """The rows of the first views that are ``kept``, through horns with any gain, and the true traces."""
    source_radius, receiver_radius, step = SETS[year]
    view, offset = np.meshgrid(range(kept), range(60, 301, step), indexing="ij")
    view, offset = view.ravel(), offset.ravel()
    angles = {"source": turn + view * 360 // views, "receiver": (turn + view * 360 // views + offset) % 360}
    geometry = {}
    for (name, angle), radius in zip(angles.items(), (source_radius, receiver_radius), strict=True):
        cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        geometry[f"{name}s"] = radius * np.c_[cosine, sine]
        geometry |= {f"{name}_polarisations": np.c_[-sine, cosine]} if te else {}
    gigahertz = np.array([4.0, 8.0])
    truth = with_echo(geometry, 2 * np.pi * gigahertz / 299.792458, centre=(20, -10), strength=3)
    incident, aside = truth.incident(), np.radians(offset - 180)[:, None]
    gain = (5 + view[:, None]) * np.exp(1j * (gigahertz + view[:, None]))
    empty = gain * incident * np.exp(-(2 + 3j) * aside**4)
    fields = np.stack([empty + gain * (truth.u - incident), empty], axis=2).conj()
    numbers = np.broadcast_arrays(view[:, None] + 1, angles["receiver"][:, None] // step + 1, gigahertz)
    rows = np.dstack([*numbers, fields.view(float)]).reshape(-1, 7)
    return rows[np.lexsort(rows.T[2::-1])], replace(truth, length_unit="mm")


def text_of(rows):
    return "".join(
        "{:3.0f} {:4.0f} {:6.1f} {:14.6e} {:14.6e} {:14.6e} {:14.6e}\n".format(*row) for row in rows
    )


@pytest.fixture
def read(tmp_path):
    def read(text, name="rodTM.exp", **options):
        (tmp_path / name).write_text(text)
        return read_measurement(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("te", [False, True])
@pytest.mark.parametrize(("year", "views", "kept"), [(2001, 36, 36), (2005, 8, 8), (2005, 18, 3)])
def test_a_file_with_its_header_needs_no_option(read, year, views, kept, te, caplog):
    rows, truth = measurement(year, views, te, kept=kept)
    traces = read(HEADER.format("TE (H //)" if te else "TM (E //)", kept) + text_of(rows), "scan.exp")
    assert_same_traces(traces, truth, 1e-4)
    assert traces.length_unit == "mm"
    assert not caplog.messages


ROWS, TRUTH = measurement()
TEXT = text_of(ROWS)


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "".join(f"line {number} of an unknown header\n" for number in range(10)) + TEXT,
        TEXT.replace("\n", "\r\n").rstrip(),
        TEXT.replace(".", ",").replace("e", "D"),
        "\n".join(",".join(line.split()) for line in TEXT.splitlines()),
        text_of(np.random.default_rng(0).permutation(ROWS)),
    ],
    ids=["no header", "another header", "windows", "decimal commas", "csv", "shuffled"],
)
def test_a_file_is_recognised_by_its_arcs(read, text):
    assert_same_traces(read(text), TRUTH, 1e-4)


def test_views_may_be_dropped_and_the_scene_turned(read):
    rows, truth = measurement(turn=35, kept=7)
    kept = np.repeat(np.arange(7) % 3 == 0, 49)
    some = replace(truth, sources=truth.sources[kept], receivers=truth.receivers[kept], u=truth.u[kept])
    rows = rows[rows[:, 0] % 3 == 1]
    assert_same_traces(read(text_of(rows)), some, 1e-4)
    rows[:, 0] = (rows[:, 0] + 2) // 3
    assert_same_traces(read(text_of(rows)), some, 1e-4)


def test_arcs_that_lost_their_ends_need_the_option(read):
    inner = abs(TRUTH.receivers / 760 - TRUTH.sources / 720) ** 2 @ [1, 1] > 1.3
    rows = ROWS[abs((5 * ROWS[:, 1] - 5 - 10 * ROWS[:, 0] + 10) % 360 - 180) <= 110]
    with pytest.raises(InputError, match="--format fresnel"):
        read(text_of(rows))
    some = replace(TRUTH, sources=TRUTH.sources[inner], receivers=TRUTH.receivers[inner], u=TRUTH.u[inner])
    assert_same_traces(read(text_of(rows), format="fresnel"), some, 1e-4)


def test_te_is_told_by_the_name_or_the_option_and_tm_is_not_assumed_silently(read, caplog):
    rows, truth = measurement(te=True)
    assert_same_traces(read(text_of(rows), "rectTE_8f.txt"), truth, 1e-4)
    assert_same_traces(read(text_of(rows), "TEST site.txt", polarisation="TE"), truth, 1e-4)
    assert "read as" not in caplog.text
    assert read(text_of(rows), "TEST site.txt").source_polarisations is None
    assert "read as TM. If it is TE, give --polarisation TE" in caplog.text


def test_a_file_that_is_cut_short_says_so(read, caplog):
    for end in (
        *range(len(TEXT) - 80, len(TEXT) - 1, 3),
        len(TEXT) - len(text_of(ROWS[-1:])),
        len(TEXT) // 2,
    ):
        with pytest.raises(InputError, match="cut short"):
            read(HEADER.format("TM", 3) + TEXT[:end])
    assert np.isnan(read(TEXT[:-9], skip_missing=True).u).sum() == 1
    read(HEADER.format("TM", 4) + TEXT)
    read(TEXT)
    assert "3 of 4 views" in caplog.text
    assert "3 of 36 views" in caplog.text


@pytest.mark.parametrize("column", [3, 5])
def test_a_spike_is_left_out_and_does_not_reach_the_gain(read, column, caplog):
    rows, truth = measurement(2005, 8, kept=8)
    rows = rows.copy()
    rows[[10, 241], column] += 3 * abs(rows[:, 5]).max()  # The second faces its source.
    traces = read(text_of(rows))
    assert np.isnan(traces.u).sum() == 2
    assert "2 of 3,856 samples are spikes" in caplog.text
    filled = read(text_of(measurement(2005, 8, kept=8)[0])).u
    assert_same_traces(replace(traces, u=np.where(np.isnan(traces.u), filled, traces.u)), truth, 1e-4)


def test_a_band_keeps_its_frequencies(read):
    assert_same_traces(read(TEXT, band=(5, 9)), replace(TRUTH, k=TRUTH.k[1:], u=TRUTH.u[:, 1:]), 1e-4)
    with pytest.raises(InputError, match="4 to 8 GHz"):
        read(TEXT, band=(5e9, 9e9))
