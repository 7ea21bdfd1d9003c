"""Each message of the readers that suggests an option is provoked, and its advice then gives the scan."""

import ast
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import radar_files
import test_reading_fresnel as fresnel
import test_reading_radar as radar
import test_reading_sinograms as sinograms
import test_reading_time_traces as timed
import test_reading_touchstone as touchstone
from lab_files import save_gprmax
from lab_scans import FLAGS, LIGHT, arrays, assert_same, clean_scan, gigahertz, polar, table
from trace_scans import RING, assert_same_traces, trace_arrays

import femconvex.io
from femconvex import InputError
from femconvex.cli.main import build_parser
from femconvex.cli.reading import read_scan

SCAN, SQUARE = clean_scan((5, 4, 6)), clean_scan((5, 5, 6), source=(0.0, 10.0, -400.0))
TABLE, F = table(SCAN), gigahertz(SCAN)
PLACED = " ".join(FLAGS)
SCALAR = f"{PLACED} --polarisation none"
PULSED = "--source 0.3 0.35 0.1 --length-unit m --polarisation none"
GRID = {"x_mm": SCAN.x, "y_mm": SCAN.y}
AXES = GRID | {"f_GHz": F}
SHEET = sinograms.sinogram_of(sinograms.CYLINDER, (48,), 0.5, 13.0)
GAP = np.where(np.arange(SCAN.u.size).reshape(SCAN.u.shape) == 7, np.nan, SCAN.u)


@dataclass(frozen=True)
class Case:
    """With the options ``given``, the file gets a message that has ``words`` in it.

    Its advice is to ``add`` options and to ``drop`` others, after which ``check`` accepts the scan.
    """

    words: str
    write: Callable[[], str]
    given: str
    add: str = ""
    drop: str = ""
    check: Callable = partial(assert_same, clean=SCAN)


def npz(named, empty=None, **changes):
    def write():
        for name, each in (("scan", named), ("empty", empty or {})):
            np.savez(name, **{key: value for key, value in (each | changes).items() if value is not None})
        return "scan.npz"

    return write


def text(content, name="scan.csv", **style):
    def write():
        Path(name).write_text(content if isinstance(content, str) else content.to_csv(index=False, **style))
        return name

    return write


def renamed(frame=TABLE, **names):
    """The table with its columns renamed, each by the first word of its name."""
    return text(frame.rename(columns=lambda name: names.get(name.split()[0], name)))


def pulses(**clock):
    return npz(*({"pos": timed.POINTS, "p": timed.pulses(echo=echo)} for echo in (0.05, 0)), **clock)


def gprmax():
    for name, echo in (("scan.out", 0.05), ("empty.out", 0)):
        components = {"Ex": timed.pulses(echo=echo), "Ey": 2 * timed.pulses(echo=0)}
        save_gprmax(name, timed.SOURCE, timed.POINTS, 4e-11, components)
    return "scan.out"


def line(name="line.DZT", lost=0, **header):
    def write():
        stated = {"interval": radar.INTERVAL, "step": radar.STEP} | header
        if name.endswith(".out"):
            return str(radar_files.merged(name, radar.samples(), radar.INTERVAL))
        save = radar_files.dzt if name.endswith(".DZT") else partial(radar_files.segy, offset=radar.OFFSET)
        content = save(Path(name), radar.samples(), **stated).read_bytes()
        Path(name).write_bytes(content[: len(content) - lost])
        return name

    return write


def wide(names):
    """A sweep a row, under these lines of names."""
    columns = np.c_[TABLE.to_numpy()[:: len(F), :2], SCAN.u.reshape(-1, len(F)).view(float)]
    return text(names + "\n" + pd.DataFrame(columns).to_csv(index=False, header=False))


def holds(condition):
    def check(scan):
        assert condition(scan)

    return check


def lacks_samples(count):
    return holds(lambda scan: (~scan.valid).sum() == count and np.allclose(scan.u, SCAN.u, 0.5, 0))


def has_traces(count, step=radar.STEP):
    return holds(lambda scan: np.allclose(radar.midpoints(scan), step * np.arange(count), atol=1e-4))


def is_fresnel(**settings):
    return partial(assert_same_traces, expected=fresnel.measurement(**settings)[1], tolerance=1e-3)


is_square, is_ring = partial(assert_same, clean=SQUARE), partial(assert_same_traces, expected=RING)
is_cylinder = holds(lambda scan: sinograms.error(scan, sinograms.CYLINDER) < 1e-5)
has_low_band = holds(lambda scan: np.allclose(scan.u, SCAN.u[..., :3], 1e-9, 0))
ROD = fresnel.text_of(fresnel.measurement()[0])
POLAR, GROUND = polar(TABLE), "--layer 0 6 0.01"
UNWRAPPED = POLAR.assign(**{"phase (deg)": POLAR["phase (deg)"] + 360 * (np.arange(len(POLAR)) % 3)})
LINEAR = POLAR.assign(**{"magnitude (dB)": abs(SCAN.u).ravel()})
SWEPT = ",".join(f"{part} {f:g} GHz" for f in F for part in ("re", "im"))
SOUND = TABLE.assign(**{"frequency (GHz)": TABLE["frequency (GHz)"] * 1500 / LIGHT})
SWAPPED = {"x": SQUARE.x, "y": SQUARE.y, "k": SQUARE.k, "z": SQUARE.z, "u": SQUARE.u.swapaxes(0, 1)}
OFF_AXIS = clean_scan((5, 5, 6), source=(40.0, -30.0, -400.0))
THOUSANDS = pd.DataFrame({"x": ["1,250", "2,250"], "y": 0, "k": 1, "re": 1, "im": 2})

CASES = [
    # Names
    Case("say which it is with --name", renamed(x="stage (mm)"), SCALAR, "--name 'x=stage (mm)'"),
    Case("choose with --name", npz(AXES, S11=SCAN.du_dn, S21=SCAN.u), SCALAR, "--name u=S21"),
    Case(
        "a whole channel as in",
        text(TABLE.rename(columns={"re": "S21 re", "im": "S21 im"}).assign(**{"S11 re": 1.0, "S11 im": 0.0})),
        SCALAR,
        "--name u=S21",
    ),
    Case(" fits ", npz(AXES, S21=SCAN.u), SCALAR, "--name u=S21", "--name u=S221"),
    Case(
        "--name has no role", npz(AXES, u=SCAN.u), SCALAR, "--name frequency=f_GHz", "--name frequncy=f_GHz"
    ),
    Case(
        "in one header row or with --columns",
        wide("x (mm),y (mm)" + ",re,im" * len(F) + "\n," + "".join(f",{f:g}" * 2 for f in F)),
        SCALAR,
        f"--columns 'x (mm),y (mm),{SWEPT}'",
    ),
    Case("are not in proportion", npz(AXES, k=np.arange(6.0), u=SCAN.u), SCALAR, "--name frequency=f_GHz"),
    Case(
        "may be magnitude and phase",
        npz(AXES, S21=np.stack([abs(SCAN.u), np.angle(SCAN.u)], -1)),
        f"{SCALAR} --phase-unit rad",
        "--name 'magnitude=S21[:,:,:,0]' --name 'phase=S21[:,:,:,1]'",
    ),
    Case(
        "several channels or sweeps", npz(AXES, S=np.stack([SCAN.u] * 3, -1)), SCALAR, "--name 'u=S[:,:,:,0]'"
    ),
    Case(
        "which '--name reference=' leaves out",
        npz(AXES, u=SCAN.u, u_ref=SCAN.u[:2]),
        SCALAR,
        "--name reference=",
    ),
    # The order of the axes
    Case("Nothing in the file shows", npz(SWAPPED), "--source 0 10 -400", "--axes yxk", check=is_square),
    Case("fits too", npz(SWAPPED, source=SQUARE.source), "", "--axes yxk", check=is_square),
    Case(
        "fits several orders", npz(SWAPPED, u=SQUARE.u.T), "--source 0 10 -400", "--axes kyx", check=is_square
    ),
    Case(
        "--axes sets it",
        npz(arrays(OFF_AXIS, u=OFF_AXIS.u.swapaxes(0, 1), du_dn=None)),
        "",
        "--axes yxk",
        check=partial(assert_same, clean=OFF_AXIS),
    ),
    Case("does not fit", npz(AXES, u=SCAN.u), SCALAR, "--axes xyk", "--axes kxy"),
    # Units
    Case("give --length-unit", renamed(x="x", y="y"), SCALAR, "--length-unit mm"),
    Case("give --frequency-unit, such as", renamed(frequency="f"), SCALAR, "--frequency-unit GHz"),
    Case(
        "and --length-unit for x and y",
        renamed(x="x", y="y", frequency="f"),
        SCALAR,
        "--frequency-unit GHz --length-unit mm",
    ),
    Case("is unknown: give", renamed(frequency="f (Gc)"), SCALAR, "--frequency-unit GHz"),
    Case(" says ", text(TABLE), SCALAR, drop="--length-unit cm"),
    Case("if they are decibels", renamed(POLAR, magnitude="mag"), SCALAR, "--magnitude-unit dB"),
    Case(
        "--magnitude-unit dB or linear",
        renamed(LINEAR, magnitude="logmag"),
        SCALAR,
        "--magnitude-unit linear",
    ),
    Case("(--magnitude-unit sets it)", renamed(LINEAR, magnitude="mag"), SCALAR, "--magnitude-unit linear"),
    Case(
        "its text has",
        text("Magnitude in dB\nData: linear\n" + POLAR.to_csv(index=False).replace(" (dB)", "")),
        SCALAR,
        "--magnitude-unit dB",
    ),
    Case("give --phase-unit", renamed(UNWRAPPED, phase="phase"), SCALAR, "--phase-unit deg"),
    Case("(--phase-unit sets it)", renamed(POLAR, phase="phase"), SCALAR, "--phase-unit deg"),
    Case("give --speed for sound", text(SOUND), SCALAR, "--speed 1500"),
    Case(
        "(--speed sets another)",
        text(TABLE.assign(**{"frequency (GHz)": TABLE["frequency (GHz)"] / 2})),
        SCALAR,
        f"--speed {LIGHT / 2}",
    ),
    Case(
        "no one speed of the background",
        npz(AXES, u=SCAN.u, sound_speed=np.eye(3)),
        SCALAR,
        f"--speed {LIGHT}",
    ),
    # The band
    Case(
        "holds none of its frequencies",
        text(TABLE),
        SCALAR,
        "--band 1.5 2.2",
        "--band 1.5e9 2.2e9",
        has_low_band,
    ),
    Case(
        "keep those that are with --band",
        npz(GRID, f_GHz=np.r_[-1, F], u=SCAN.u[..., [0, *range(6)]]),
        SCALAR,
        "--band 1 3",
    ),
    Case(
        "The band is read in Hz",
        lambda: str(touchstone.write(Path(), "# GHz S RI")),
        f"{SCALAR} --band 2 2e9",
        "--frequency-unit GHz",
        check=holds(lambda scan: np.allclose(scan.k, touchstone.SCAN.k[2:])),
    ),
    # The set-up
    Case("--source X Y Z", text(TABLE), "--plane -100", "--source 10 -20 -400"),
    Case("--plane ", text(TABLE), "--source 10 -20 -400", "--plane -100"),
    Case("to ignore them", text(TABLE.assign(z=np.repeat(np.arange(20), 6))), SCALAR, "--name z="),
    Case(
        "which one --source cannot replace", npz(trace_arrays(RING)), "", drop="--source 1 2 0", check=is_ring
    ),
    Case(
        "a 2D scan has no polarisation", npz(trace_arrays(RING)), "", drop="--polarisation z", check=is_ring
    ),
    Case(
        "This looks like a microwave scan",
        text(TABLE),
        PLACED,
        "--polarisation y",
        check=holds(lambda scan: scan.polarisation == "y"),
    ),
    Case("TM and TE are for", text(TABLE), PLACED, "--polarisation x", "--polarisation TM"),
    Case("are for a radar line", text(TABLE), SCALAR, drop="--step 0.1"),
    Case(
        "give --medium a number",
        npz(trace_arrays(RING, length_unit="m")),
        "",
        "--medium 1 0",
        "--medium auto 0",
        is_ring,
    ),
    # Gaps and tables
    Case(
        "or leave them out with --skip-missing",
        npz(AXES, u=GAP),
        SCALAR,
        "--skip-missing",
        check=lacks_samples(1),
    ),
    Case(
        "cut short in its last row",
        text(TABLE.to_csv(index=False)[:-30]),
        SCALAR,
        "--skip-missing",
        check=lacks_samples(1),
    ),
    Case(
        "it has no header",
        text(TABLE, header=False),
        f"{SCALAR} --length-unit mm --frequency-unit GHz",
        "--columns x,y,frequency,re,im",
    ),
    Case(
        "may mark decimals or thousands",
        text(THOUSANDS, sep=";"),
        f"{SCALAR} --time-convention physics",
        "--decimal comma",
        check=holds(lambda scan: scan.x.tolist() == [1.25, 2.25]),
    ),
    # Time traces
    *(
        Case(words, write, f"{PULSED} {given}", add, drop, timed.assert_right)
        for words, write, given, add, drop in [
            ("give --time-unit", pulses(t=1e9 * timed.TIMES), "--reference empty.npz", "--time-unit ns", ""),
            ("(--time-unit sets it)", pulses(t=timed.TIMES), "--reference empty.npz", "--time-unit s", ""),
            ("(--band sets it)", pulses(t=timed.TIMES), "--reference empty.npz", "--band 1e9 3e9", ""),
            ("give --reference", pulses(t=timed.TIMES), "", "--reference empty.npz", ""),
            ("picks another", gprmax, "--reference empty.out", "--name u=Ex", ""),
        ]
    ),
    Case(
        "Over the ground, give --layer",
        pulses(t=timed.TIMES),
        PULSED,
        "--layer -1 1.01 0",
        check=holds(lambda scan: scan.unknown_pulse and scan.layers[1].top == -1),
    ),
    # Institut Fresnel
    Case(
        "If it is TE",
        text(fresnel.text_of(fresnel.measurement(te=True)[0]), "rod.exp"),
        "",
        "--polarisation TE",
        check=is_fresnel(te=True),
    ),
    Case(
        "or give --format fresnel",
        text(fresnel.text_of(fresnel.measurement(kept=1)[0]), "rodTM.exp"),
        "",
        "--format fresnel",
        check=is_fresnel(kept=1),
    ),
    Case(
        "Get the file again",
        text(ROD[:-100], "rodTM.exp"),
        "",
        "--skip-missing",
        check=holds(lambda scan: np.isfinite(scan.u).sum() == ROD.count("\n") - 2),
    ),
    Case("is not the seven numbers", text(TABLE), SCALAR, "--format table", "--format fresnel"),
    Case("are not the numbers of views", text(TABLE.assign(a=1, b=2)), SCALAR, drop="--format fresnel"),
    # Sinograms
    *(
        Case(words, npz(SHEET, **changes), "", add, drop, is_cylinder)
        for words, changes, add, drop in [
            ("which takes no --", {}, "", "--plane 1"),
            ("whose field is scalar", {}, "", "--polarisation x"),
            ("could each be the", {"pixel_size": 2.0}, "--name pitch=pitch", ""),
            ("point to it with", {"pitch": None, "dx": 0.5}, "--name pitch=dx", ""),
            ("give --field scattered", {"sinogram": SHEET["sinogram"] - 1}, "--field scattered", ""),
            (
                "(--time-convention sets it)",
                {"sinogram": SHEET["sinogram"].conj()},
                "--time-convention engineering",
                "",
            ),
            (
                "leave those views out",
                {"sinogram": SHEET["sinogram"] * [[1], [np.nan], [1], [1]]},
                "--skip-missing",
                "",
            ),
        ]
    ),
    # Radar lines
    Case("is not for a radar line", line(), GROUND, drop="--speed 1e8", check=has_traces(41)),
    Case("or read those with --skip-missing", line(lost=9), GROUND, "--skip-missing", check=has_traces(40)),
    Case("Give --step", line(step=0), GROUND, "--step 0.03", check=has_traces(41, 0.03)),
    Case(
        "give --step and --offset",
        line("line.out"),
        GROUND,
        "--step 0.025 --offset 0.15",
        check=has_traces(41),
    ),
    Case("reads another", line(channels=2), GROUND, "--name u=2", check=has_traces(41)),
    Case("it has no channel", line(), GROUND, "--name u=1", "--name u=2", has_traces(41)),
    Case(
        "--offset sets it",
        line(),
        GROUND,
        "--offset 0.2",
        check=holds(lambda scan: np.allclose(scan.receivers - scan.sources, [0.2, 0])),
    ),
    Case(
        "(--band sets them)",
        line(),
        GROUND,
        "--band 3e8 5e8",
        check=holds(lambda scan: abs(scan.k * LIGHT / (2 * np.pi) - 4e8).max() <= 1e8),
    ),
    Case(
        "--time-unit sets another",
        line("line.sgy", interval=1e-12),
        "--layer 0 6 0 --offset 0.15",
        "--time-unit ns",
        check=holds(lambda scan: 2e7 < np.median(scan.k) * LIGHT / (2 * np.pi) < 8e7),
    ),
    Case(
        "--layer replaces them",
        line(),
        "",
        "--layer 0 9 0.02",
        check=holds(lambda scan: scan.layers[1].permittivity == 9),
    ),
    Case(
        "'--layer 0 auto auto' estimates it",
        line(permittivity=16.0),
        "",
        "--layer 0 auto auto",
        check=holds(lambda scan: abs(scan.layers[1].permittivity - 6) < 1.5),
    ),
]
STATEMENTS = re.compile(
    r"replaces what the file says|has no effect|as --polarisation says|^(from )?--[a-z]+$"
)
"""These name an option that was given, and advise nothing."""


def read(path, options):
    return read_scan(build_parser("inspect").parse_args(["inspect", path, *shlex.split(options)]))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.words.strip())
def test_following_the_advice_gives_the_scan(tmp_path, monkeypatch, caplog, one_process, case):
    monkeypatch.chdir(tmp_path)
    path = case.write()
    try:
        said = [*read(path, f"{case.given} {case.drop}").findings.values(), *caplog.messages]
    except InputError as error:
        said = [str(error)]
    (message,) = {each for each in said if case.words in each}
    for flag in re.findall(r"--[a-z-]+", case.add or case.drop):
        assert flag in message
    case.check(read(path, f"{case.given} {case.add}").scan)


def texts_in(module):
    """Its strings but for docstrings, with {} for what is filled in."""
    nodes = list(ast.walk(ast.parse(module.read_text())))
    inner = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    inner |= {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in (node for node in nodes if node not in inner):
        if isinstance(node, ast.JoinedStr):
            yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_every_message_that_names_an_option_has_a_case():
    root = Path(femconvex.io.__file__).parent
    modules = [root / "measurements.py", *root.glob("meaning/*.py"), *root.glob("readers/**/*.py")]
    advice = [each for module in modules for each in texts_in(module) if re.search(r"--[a-z{]", each)]
    assert len(advice) > 60
    untried = [each for each in advice if not any(case.words in each for case in CASES)]
    assert [each for each in untried if not STATEMENTS.search(each)] == []
