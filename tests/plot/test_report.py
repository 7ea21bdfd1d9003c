import base64
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_results import made_up_map, made_up_result, made_up_traces_result

from femconvex import Sphere
from femconvex.imaging.result import Alternative
from femconvex.plot.report import write_report
from femconvex.waves.scene import PAPER_TARGETS

RESULT = made_up_result([PAPER_TARGETS["ellipsoid"]], voxels=8)
MARKUP = """</title></style><img src=x onerror="document.title='ran'"><script>1</script>&amp;.npz"""


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def page_of(result, directory, title="scan.npz"):
    return Page(write_report(result, directory, title).read_text(encoding="utf-8"))


def with_text_everywhere(text):
    return replace(
        RESULT,
        length_unit=text,
        notes=(text,),
        caution=text,
        assumptions=text,
        targets=(replace(RESULT.targets[0], model=text),),
        settings={text: [text]},
        versions={text: text},
        stage_seconds={text: 1.0},
    )


def test_the_verdict_comes_first_and_the_pictures_are_embedded(tmp_path):
    names = ["view3d.png", "slices.png", "data.png", "convergence.png"]
    for name in names:
        (tmp_path / name).write_text(name)
    page = page_of(RESULT, tmp_path)
    headings = [
        "Verdict: explained",
        "Targets",
        "3D view",
        "Slices",
        "Data against",
        "Convergence",
        "Settings",
    ]
    assert sorted(headings, key=page.text.index) == headings
    links = [
        link for _, attributes in page.tags for name, link in attributes.items() if name in ("src", "href")
    ]
    assert [base64.b64decode(link.removeprefix("data:image/png;base64,")).decode() for link in links] == names
    assert "4.75 to 5.25" in page.text and "0.000, 0.000, -0.700" in page.text


@pytest.mark.parametrize("verdict", ["unexplained", "no target", "not checked"])
def test_a_report_needs_no_pictures_and_no_targets(tmp_path, verdict):
    page = page_of(made_up_result([], voxels=8, verdict=verdict, notes=("Check the source.",)), tmp_path)
    assert (
        page.text.index(f"Verdict: {verdict}")
        < page.text.index("Check the source.")
        < page.text.index("Targets")
    )
    assert "img" not in dict(page.tags)


def test_an_alternative_is_announced_with_the_verdict(tmp_path):
    other = Alternative(misfit=1.02, targets=(replace(RESULT.targets[0], c=8.25),))
    text = page_of(replace(RESULT, alternatives=(other,)), tmp_path).text
    assert text.index("different answer") < text.index("Targets") < text.index("8.25")


def test_a_2d_report_leads_with_its_caution_and_states_its_model(tmp_path):
    for name in ("map.png", "slices.png"):
        (tmp_path / name).write_text(name)
    metal = Sphere(c=float("inf"), centre=(0, 0), radius=0.3)
    page = page_of(
        made_up_traces_result([metal], voxels=8, scale=100, length_unit="mm", caution="Open."), tmp_path
    )
    parts = [
        "Verdict: explained",
        "Caution: Open.",
        "allows 4 % of the scattered field",
        "area (mm²)",
        "conductor",
    ]
    parts += ["contrasts of density", "Map", "Profiles", "8 sources at 1670 mm and 360 receivers at 1670 mm"]
    assert sorted(parts, key=page.text.index) == parts
    assert "ambiguous" in dict(page.tags)["section"]["class"]


def test_the_report_of_a_map_says_so_and_explains_its_uncertainty(tmp_path):
    (tmp_path / "map.png").write_text("map")
    text = page_of(made_up_map(voxels=16)[0], tmp_path).text
    assert text.index("The answer is a map") < text.index("Targets") < text.index("half-width of a 95 %")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.text("<>&\"'/!-;= ab{}", min_size=1) | st.just(MARKUP))
def test_users_text_stays_text(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("report")
    page = page_of(with_text_everywhere(text), folder, text)
    assert page.tags == page_of(with_text_everywhere("plain"), folder).tags
    assert page.text.count(text) >= 12


def test_a_file_name_that_is_not_unicode(tmp_path):
    assert "caf?.npz" in page_of(RESULT, tmp_path, os.fsdecode(b"caf\xe9.npz")).text


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_markup_as_text(tmp_path):
    report = write_report(with_text_everywhere(MARKUP), tmp_path, MARKUP)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path}/profile",
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    done = subprocess.run(
        ["chromium", *flags, "--dump-dom", report.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    page = Page(done.stdout)
    assert MARKUP in page.text and not {"img", "script"} & dict(page.tags).keys()
