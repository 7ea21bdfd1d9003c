import codecs
import re

import numpy as np
import pandas as pd
import pytest
from lab_scans import GEOMETRY, LIGHT, assert_same, clean_scan, polar, table

from femconvex.errors import InputError
from femconvex.io.measurements import read_measurement

SCAN = clean_scan()
FRAME = table(SCAN)
TEXT = FRAME.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
ROWS = BODY.splitlines(keepends=True)
U = SCAN.u.ravel()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        path = tmp_path / "scan.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_measurement(path, **GEOMETRY | options)

    return read


def with_field(**columns):
    return FRAME.iloc[:, :3].assign(**columns)


def spelled(pattern, **options):
    return with_field(u=[pattern.format(u.real, u.imag) for u in U]).to_csv(index=False, **options)


SEMICOLONS = FRAME.to_csv(index=False, sep=";", decimal=",")
DEGREES = polar(FRAME).to_csv(index=False).replace("(deg)", "(°)")
HERTZ = FRAME.assign(**{"frequency (GHz)": [f"{round(f * 1e9):,}" for f in FRAME.iloc[:, 2]]})
VARIANTS = {
    "plain": TEXT,
    "shuffled": FRAME.sample(frac=1, random_state=0).iloc[:, [4, 2, 0, 3, 1]],
    "index column": FRAME.to_csv(),
    "other columns": FRAME.assign(time="12:00:01", note="a, b", x_error=0.1),
    "mask of words": FRAME.assign(valid=True, source=1, position=range(len(FRAME)), dt=0.1, value=3),
    "rows twice": TEXT + BODY,
    "decibels": polar(FRAME),
    "radians": with_field(amp=abs(U), **{"phase [rad]": np.angle(U)}),
    "both forms": FRAME.join(polar(FRAME).iloc[:, 3:]),
    "python complex": spelled("({!s}{:+}j)"),
    "complex j": spelled("{:+}{:+}j"),
    "complex i": spelled("{:+}{:+}i"),
    "matlab complex": spelled("{:+} + {}i").replace("+ -", "- "),
    "complex, i first": spelled("{:+}+i{}").replace("+i-", "-i"),
    "complex among spaces": spelled("{:+} + {}i").replace("+ -", "- ").replace(",", " "),
    "complex, decimal commas": spelled("{:+}{:+}i", sep=";").replace(".", ","),
    "semicolons": SEMICOLONS,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": TEXT.replace(",", "\t"),
    "tabs, decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces": TEXT.replace(",", " "),
    "spaces, decimal commas": SEMICOLONS.replace(";", " "),
    "aligned": FRAME.to_string(index=False, float_format="%.15g"),
    "comma and space": TEXT.replace(",", " , "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "thousands": HERTZ.to_csv(index=False).replace("GHz", "Hz"),
    "units in cells": FRAME.assign(**{"x (mm)": FRAME["x (mm)"].map("{} mm".format)}).to_csv(
        index=False, sep="\t"
    ),
    "decibels of a level": polar(FRAME).to_csv(index=False).replace("(dB)", "(dBµV)"),
    "fortran": FRAME.to_csv(index=False, float_format="%.14E").replace("E", "D"),
    "typographic minus": TEXT.replace("-", "−"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last newline": TEXT.rstrip(),
    "utf-8 mark": codecs.BOM_UTF8 + DEGREES.encode(),
    **{name: DEGREES.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "cyrillic title": ("Измерение 3\n" + DEGREES).encode("cp1251"),
    "title": 'Scan of x, y and frequency\n"Window",0,0,1,1\nDate,2026-01-05\n\n' + TEXT,
    "excel separator line": "sep=;\n" + SEMICOLONS,
    "comments": "".join(
        [f"! Analyser\n% v2\n{HEADER}\n# go\n", *ROWS[:99], "\n,,,,\n// on\n", *ROWS[99:], "END"]
    ),
    "comment after a row": TEXT.replace(ROWS[70], ROWS[70].rstrip() + "  # checked\n"),
    "header repeated": "".join(f"{HEADER}\n{''.join(ROWS[i : i + 9])}" for i in range(0, len(ROWS), 9)),
    "savetxt header": "# x(mm) y(mm) f(GHz) re im\n" + BODY,
    "row of units": "x,y,frequency,re,im\nmm,mm,GHz,,\n" + BODY,
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_way_to_save_a_table_gives_the_same_scan(read, name, caplog):
    measurement = read(VARIANTS[name])
    assert_same(measurement, SCAN)
    assert measurement.length_unit == "mm"
    assert not caplog.messages or name == "comments"


@pytest.mark.parametrize(
    "header",
    [
        "X (MM),Y (MM),FREQ (GHZ),REAL,IMAG",
        "x_mm,y_mm,f_GHz,u_re,u_im",
        "x/mm,y/mm,f/GHz,Re(S21),Im(S21)",
        "X Position [mm],Y Position [mm],Frequency [GHz],Real Part (V/m),Imaginary Part (V/m)",
        "xPos in mm,yPos in mm,freqGHz,S21(REAL),S21(IMAG)",
        " x (mm) , y (mm) , Frequenz (GHz) , I , Q ",
    ],
)
def test_usual_spellings_of_columns(read, header):
    assert_same(read(f"{header}\n{BODY}"), SCAN)


@pytest.mark.parametrize(
    "pair", ["S21 Log Mag(dB),S21 Phase(°)", "S21(DB),S21(DEG)", "|u| (dB),arg(u) (degrees)"]
)
def test_usual_spellings_of_polar_columns(read, pair):
    assert_same(read(polar(FRAME).to_csv(index=False).replace("magnitude (dB),phase (deg)", pair)), SCAN)


def test_units_are_converted_to_that_of_x(read):
    x, y, f, *field = FRAME.to_numpy().T
    parts = dict(zip(("re", "im"), field, strict=True))
    assert_same(read(pd.DataFrame({"x (mm)": x, "y (cm)": y / 10, "f (MHz)": f * 1e3, **parts})), SCAN)
    per_metre = 2e9 * np.pi * f / LIGHT
    assert_same(read(pd.DataFrame({"x (mm)": x, "y": y, "k (rad/m)": per_metre, **parts})), SCAN)
    assert_same(read(pd.DataFrame({"x": x, "y": y, "k": per_metre / 1e3, **parts})), SCAN)
    sound = pd.DataFrame({"x (mm)": x, "y (mm)": y, "f (kHz)": f * 1e6 * 343 / LIGHT, **parts})
    assert_same(read(sound, speed=343), SCAN)
    with pytest.raises(InputError, match="--speed"):
        read(sound)


def test_plane_and_flux_can_be_columns(read):
    flux = SCAN.du_dn.ravel()
    frame = FRAME.assign(**{"z (cm)": -10, "du_dn re": flux.real, "du_dn im": flux.imag})
    assert_same(read(frame, plane=None), SCAN, flux=True)


def test_encoder_positions_are_moved_onto_the_grid(read, caplog):
    frame = FRAME.copy()
    frame.iloc[:, :2] += np.random.default_rng(0).uniform(-0.05, 0.05, (len(frame), 2))
    assert_same(read(frame), SCAN, tolerance=2e-4)
    assert "moved onto them" in caplog.text


def test_two_narrow_bands_are_not_taken_for_scatter(read):
    frame = table(clean_scan((7, 6, 101)))
    frame = frame[abs(frame["frequency (GHz)"] - 2.25) > 0.7].iloc[1:]
    assert len(read(frame).k) == 8


@pytest.mark.parametrize(
    ("content", "flag", "options"),
    [
        (TEXT.replace(" (mm)", ""), "--length-unit", {"length_unit": "mm"}),
        (TEXT.replace("(mm)", "(mil)"), "--length-unit", {"length_unit": "mm"}),
        (TEXT.replace(" (GHz)", ""), "--frequency-unit", {"frequency_unit": "ghz"}),
        (DEGREES.replace(" (dB)", ""), "--magnitude-unit", {"magnitude_unit": "dB"}),
        (with_field(mag=abs(U), phase=np.angle(U) + 20 * np.pi), "--phase-unit", {"phase_unit": "rad"}),
        (BODY, "--columns", {"columns": HEADER.split(",")}),
        (TEXT.replace("x (mm)", "stage A (mm)"), "--name x=", {"names": {"x": "stage A"}}),
        (
            with_field(s11_re=0, s11_im=1, s21_re=U.real, s21_im=U.imag),
            "--name u=S21",
            {"names": {"u": "S21"}},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_an_ambiguous_table_is_refused_with_the_option_that_settles_it(read, content, flag, options):
    with pytest.raises(InputError, match=rf"scan\.csv: .*{flag}"):
        read(content)
    assert_same(read(content, **options), SCAN)


def test_a_comma_that_may_group_thousands_is_not_guessed(read):
    text = "x;y;k;re;im\n" + "".join(f"{x};{y};1,500;2,250;1\n" for x in (0, 1) for y in (0, 1))
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal="comma", time_convention="physics").k == [1.5]
    assert read(text, decimal="point", time_convention="physics").k == [1500]


def test_a_phase_that_fills_its_circle_shows_its_unit(read, caplog):
    for phase, unit in ((np.angle(U), "rad"), (np.angle(U, deg=True) % 360, "deg")):
        assert_same(read(with_field(mag=abs(U), phase=phase)), SCAN)
        assert f"read as {unit}" in caplog.messages[-1]


@pytest.mark.parametrize("hole", [None, "", "NaN", "#N/A", "-1.#IND", "inf"])
def test_absent_rows_and_cells_are_left_out_with_a_warning(read, hole, caplog):
    row = "" if hole is None else ROWS[100].rsplit(",", 1)[0] + f",{hole}\n"
    measurement = read(TEXT.replace(ROWS[100], row))
    assert np.flatnonzero(~measurement.valid).tolist() == [100]
    assert np.isfinite(measurement.u).all()
    np.testing.assert_allclose(measurement.u[measurement.valid], np.delete(U, 100))
    assert "1 of 378 samples are missing" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (TEXT.replace(ROWS[200], "1,2,3,4,five\n"), "line 202: 'five' under 'im'"),
        (TEXT.replace(ROWS[200], "1,5,2,5,3,4,5\n"), "line 202 has 7 cells"),
        (SEMICOLONS.replace(";", ","), "cells for 5 columns"),
        (SEMICOLONS.replace("-90,0;", "-90.0;"), "mixes decimal points"),
        (TEXT + ROWS[3].rsplit(",", 1)[0] + ",0.001\n", "different samples for the same point (x = -100"),
        (TEXT.replace("-100.0,", "(100.0),"), "line 2: '(100.0)' under 'x (mm)'"),
        (TEXT.replace("-100.0,", "-10 cm,"), "line 2: '-10 cm' under 'x (mm)'"),
        (FRAME.assign(im=""), "the column 'im' has no numbers"),
        (FRAME.iloc[:, :3], "no column for u"),
        (FRAME.drop(columns="im"), "no column for im"),
        (with_field(u=U.real), "no phase"),
        (FRAME.assign(z=np.arange(len(FRAME))), "keep one plane"),
        (FRAME.assign(**{"x (mm)": np.sqrt(np.arange(len(FRAME)))}), "rectangular grid"),
        (FRAME.assign(**{"frequency (GHz)": FRAME.iloc[:, 2] - 2}), "must be positive"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_wrong_table_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"scan\.csv: .*{re.escape(cause)}"):
        read(content)


def test_missing_geometry_is_asked_for_in_the_unit_of_the_file(read):
    with pytest.raises(InputError, match=r"--source X Y Z.*--plane Z, in mm"):
        read(TEXT, source=None, plane=None)


def test_an_option_cannot_contradict_the_header(read):
    with pytest.raises(InputError, match="is in mm, but --length-unit says m"):
        read(TEXT, length_unit="m")
