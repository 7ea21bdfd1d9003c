"""The forms that versions 1 and 2 of the Touchstone specification allow, and tables of positions."""

from dataclasses import replace

import numpy as np
import pytest
from lab_scans import GEOMETRY, assert_same, clean_scan, gigahertz

from femconvex import InputError, read_measurement

SCAN = clean_scan((3, 3, 5))
F = gigahertz(SCAN)
PLACES = [(x, y) for x in SCAN.x for y in SCAN.y]
VERSION_2 = "[Version] 2.0\n# GHz {} RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] {}\n"
VERSION_2 += "[Number of Frequencies] 5\n{}[Network Data]"
NOISE = "1.5 0.7 0.64 69 0.38\n3 2.7 0.46 -33 0.40"


def impedance(s, ohms=(1, 1)):
    return np.sqrt(np.outer(ohms, ohms)) * ((np.eye(2) + s) @ np.linalg.inv(np.eye(2) - s))


def hybrid(s):
    z = impedance(s)
    return np.array([[np.linalg.det(z), z[0, 1]], [-z[1, 0], 1]]) / z[1, 1]


def by_columns(matrix):
    return matrix.T.ravel()


def write(
    folder, head, entries=by_columns, tail="", order=slice(None), polar=False, name="x{x:g}mm_y{y:g}mm"
):
    """``entries`` makes a row's values of the scattering matrix. Only its S21 is the scan."""
    for number, ((x, y), sweep) in enumerate(zip(PLACES, SCAN.u.reshape(9, 5).conj(), strict=True)):
        rows = []
        for f, s21 in zip(F[order], sweep[order], strict=True):
            values = np.array(entries(np.array([[0.2, 0.03j], [s21, -0.1]])), complex)
            pairs = np.c_[abs(values), np.angle(values, deg=True)].ravel() if polar else values.view(float)
            rows.append(" ".join(f"{each:.16g}" for each in (f, *pairs)))
        path = folder / f"{name.format(x=x, y=y, n=number)}.s2p"
        path.write_text("\n".join([head, *rows, tail, ""]))
    return folder


FORMS = {
    "options in any order": {"head": "# RI R 75 S GHz"},
    "options left to their defaults": {"head": "#", "polar": True},
    "only the form": {"head": "#ri"},
    "a word after the options": {"head": "# GHz S RI R 50 calibrated"},
    "a second option line, which is ignored": {"head": "# GHz S RI R 50\n# Hz Y DB R 1"},
    "comments like a solver's": {"head": "! Gamma is small\n! Port impedance is nominal\n# GHz S RI ! MHz"},
    "a step down": {"head": "# GHz S RI", "order": [3, 4, 0, 1, 2]},
    "a descending sweep": {"head": "# GHz S RI", "order": slice(None, None, -1)},
    "noise parameters": {"head": "# GHz S RI", "tail": NOISE},
    "normalised Z": {"head": "# GHz Z RI R 75", "entries": lambda s: by_columns(impedance(s))},
    "normalised Y": {"head": "# GHz Y RI R 75", "entries": lambda s: by_columns(np.linalg.inv(impedance(s)))},
    "normalised H": {"head": "# GHz H RI R 75", "entries": lambda s: by_columns(hybrid(s))},
    "normalised G": {"head": "# GHz G RI R 75", "entries": lambda s: by_columns(np.linalg.inv(hybrid(s)))},
    "version 2 by rows": {"head": VERSION_2.format("S", "12_21", ""), "entries": np.ravel, "tail": "[End]"},
    "version 2 with noise": {
        "head": VERSION_2.format("S", "21_12", "[Number of Noise Frequencies] 2\n"),
        "tail": f"[Noise Data]\n{NOISE}\n[End]",
    },
    "information": {"head": VERSION_2.format("S", "21_12", "[Begin Information]\n1 2\n[End Information]\n")},
    "Y in siemens": {
        "head": VERSION_2.format("Y", "21_12", ""),
        "entries": lambda s: by_columns(np.linalg.inv(impedance(s, (50, 50)))),
    },
    "Z in ohms, for each port's reference": {
        "head": VERSION_2.format("Z", "21_12", "[Reference]\n! ports 1 and 2\n25\n75\n"),
        "entries": lambda s: by_columns(impedance(s, (25, 75))),
    },
    **{
        f"{half} triangle in the order {order}": {
            "head": VERSION_2.format("S", order, f"[Matrix Format] {half}\n"),
            "entries": lambda s: s[np.tril_indices(2)],
        }
        for half in ("Lower", "Upper")
        for order in ("12_21", "21_12")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_legal_form_gives_s21(tmp_path, form, caplog):
    assert_same(read_measurement(write(tmp_path, **FORMS[form]), **GEOMETRY), SCAN)
    assert not caplog.messages


def test_the_defaults_of_a_file_with_no_option_line_are_stated(tmp_path, caplog):
    assert_same(read_measurement(write(tmp_path, "", polar=True), **GEOMETRY), SCAN)
    assert "no option line, so they are read as GHz, magnitudes and degrees" in caplog.text


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ({"head": "# GHz S RE R 50"}, "unknown word 're'"),
        ({"head": VERSION_2.format("S", "21_12", ""), "order": slice(4)}, "4 of its 5 frequencies"),
        ({"head": VERSION_2.format("S", "21_12", ""), "tail": "[End]\n4" + " 0" * 8}, "rows after"),
        ({"head": "# GHz S RI", "tail": "3.5 0.2 0 0.1 0"}, "cut short"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, form, cause):
    with pytest.raises(InputError, match=cause):
        read_measurement(write(tmp_path, **form), **GEOMETRY)


@pytest.mark.parametrize(
    "options",
    [{"band": (1.8, 2.7)}, {"band": (1.8e9, 2.7e9)}, {"band": (1800, 2700), "frequency_unit": "MHz"}],
)
def test_a_band_is_in_the_unit_of_the_files_or_in_hertz(tmp_path, options):
    read = read_measurement(write(tmp_path, "# GHz S RI"), **GEOMETRY, **options)
    assert_same(read, replace(SCAN, k=SCAN.k[1:4], u=SCAN.u[..., 1:4], du_dn=None))


def test_a_last_line_with_no_end_is_refused_only_if_its_last_number_may_be_used(tmp_path):
    path = next(write(tmp_path, "# GHz S RI").iterdir())
    path.write_text(path.read_text().rstrip())
    assert_same(read_measurement(tmp_path, **GEOMETRY), SCAN)
    with pytest.raises(InputError, match="cut short within its last line"):
        read_measurement(tmp_path, **GEOMETRY, names={"u": "S22"})


def test_a_position_that_is_no_number_is_quoted(tmp_path):
    (tmp_path / "positions.csv").write_text("file,x,y\np0,1,about 2\n")
    with pytest.raises(InputError, match="'about 2' under 'y' is not a plain number"):
        read_measurement(write(tmp_path, "# GHz S RI", name="p{n}"), **GEOMETRY)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("file,x,y\n,mm,mm", "{n}.s2p,{x},{y}"),
        ("Stage log, 3 May\n\nx [mm];y [mm];File", '{x};{y};"C:\\scan\\{n}.S2P"'),
        ("# file  x (mm)  y (mm)", "{n}  {x}  {y}"),
        ("file\tx_mm\ty_mm\tnote", "{n}.s2p\t{x}\t{y}\n# moved"),
    ],
)
def test_a_table_of_positions_is_read_as_other_tables_are(tmp_path, head, row, caplog):
    rows = [row.format(n=f"p{n}", x=x, y=y) for n, (x, y) in enumerate(PLACES)]
    (tmp_path / "positions.txt").write_text("\n".join([head, *rows]))
    assert_same(read_measurement(write(tmp_path, "# GHz S RI", name="p{n}"), **GEOMETRY), SCAN)
    assert not caplog.messages
