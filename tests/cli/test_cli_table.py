import dataclasses
import io
import math
import sys

from made_up_results import made_up_map, made_up_result, made_up_traces_result

from femconvex import Sphere
from femconvex.cli.progress import progress_display
from femconvex.cli.table import format_result
from femconvex.imaging.result import Alternative

SPHERE = Sphere(c=4, centre=(0.1, -1e-9, -0.6), radius=0.2)


def test_the_table_gives_each_figure_in_the_users_unit():
    text = format_result(made_up_result([SPHERE], voxels=8, scale=100, length_unit="mm"))
    assert text.startswith("Verdict: explained")
    header, row = (" ".join(line.split()) for line in text.splitlines()[-2:])
    assert header == "# centre (mm) extent (mm) volume (mm^3) c 95 % interval max c loss"
    assert row == "1 10.0, 0.0, -60.0 40.0 x 40.0 x 40.0 33510 4.00 3.80 to 4.20 4.00 0.00"


def test_an_unexplained_result_gives_its_reasons_before_its_numbers():
    result = made_up_result([SPHERE], voxels=8, verdict="unexplained", notes=("Check the source.",))
    result = dataclasses.replace(result, alternatives=(Alternative(misfit=1.5, targets=result.targets),))
    text = format_result(result)
    assert text.startswith("Verdict: UNEXPLAINED") and text.splitlines()[1] == "Note: Check the source."
    assert "Alternative 1 fits about as well (misfit 1.500)" in text and text.count("centre") == 2


def test_the_table_names_metal_voids_and_loss_in_2d():
    shapes = [
        Sphere(c=c, loss=loss, centre=(x, 0), radius=0.2)
        for c, loss, x in ((math.inf, 0, -0.5), (0.4, 0, 0), (3, 0.15, 0.5))
    ]
    text = format_result(made_up_traces_result(shapes, "towed pair", voxels=8, scale=100, length_unit="mm"))
    assert [" ".join(line.split()) for line in text.split("\n\n")[1].splitlines()] == [
        "# kind centre (mm) extent (mm) area (mm^2) c 95 % interval loss",
        "1 conductor -50.0, 0.0 40.0 x 40.0 1257 - - -",
        "2 void 0.0, 0.0 40.0 x 40.0 1257 0.40 0.38 to 0.42 0.00",
        "3 dielectric 50.0, 0.0 40.0 x 40.0 1257 3.00 2.85 to 3.15 0.15",
    ]


def test_a_caution_follows_the_verdict_and_the_allowances_are_stated():
    result = made_up_result(
        [SPHERE], voxels=8, caution="c is open.", assumptions="No density.", allowed_error=0.12
    )
    text = format_result(result)
    assert text.splitlines()[1] == "CAUTION: c is open."
    assert "allows 12 % of the scattered field" in " ".join(text.split()) and text.endswith(
        "Assumed: No density."
    )


def test_only_the_logarithmic_image_is_said_to_be_far_off():
    for settings, far_off in (
        ({}, True),
        ({"method": "logarithmic"}, True),
        ({"method": "radiating"}, False),
    ):
        result = made_up_result([SPHERE], voxels=8, verdict="not checked", settings=settings)
        assert ("far off" in format_result(result)) == far_off


def test_the_kind_of_answer_is_stated_and_a_maps_low_region_is_no_void():
    text = " ".join(format_result(made_up_map(voxels=16)[0]).split())
    assert "The map accounts for the data" in text and "The answer is a map" in text and "void" not in text
    assert "set of bodies" in format_result(made_up_result([SPHERE], voxels=8, model="bodies"))
    assert "The answer is" not in format_result(made_up_result([SPHERE], voxels=8, verdict="not checked"))


def test_no_target_gives_no_table():
    assert "centre" not in format_result(made_up_result([], voxels=8, verdict="no target"))


class Terminal(io.StringIO):
    def isatty(self):
        return True


def show_progress(monkeypatch, stream, rank=0):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_display(rank) as progress:
        for done in range(1, 101):
            progress("simulating", done, 100)
        progress("refining", 1, None)
    return stream.getvalue()


def test_progress_is_one_bar_in_a_terminal_and_a_few_lines_in_a_log(monkeypatch):
    bar = show_progress(monkeypatch, Terminal())
    assert "\rsimulating" in bar and "\rrefining" in bar and "\n" not in bar
    lines = show_progress(monkeypatch, io.StringIO()).splitlines()
    assert [line.split("] ")[1] for line in lines] == ["simulating: 1 of 100", "refining: step 1"]
    assert show_progress(monkeypatch, io.StringIO(), rank=1) == ""
