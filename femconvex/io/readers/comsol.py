"""COMSOL's data exports as a spreadsheet: lines of settings after %, then a column for each frequency."""

import re
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, damaged
from femconvex.io.readers.tables.layout import split
from femconvex.io.readers.tables.parsing import Text, add_table
from femconvex.io.text import open_text

_SETTING = r"\w+=\S+?(?:\s?[kMGT]?Hz|\s[mnuµ]?s)?"
_NAME = re.compile(rf"\S+(?: \([^)]*\))?(?: @ (?:\d+: )?{_SETTING}(?:, {_SETTING})*)?(?=\s|$)")
_VARIABLES = {
    r"p_t\b": "pressure",
    r"p_s\b": "scattered pressure",
    r"p_b\b": "background pressure",
    r"rel(E[xyz])": r"scattered \1",
    r"Eb([xyz])": r"background E\1",
}


def read(path: Path, options: ReadOptions) -> Store:
    with open_text(path) as stream:
        header = list(
            takewhile(lambda line: line.startswith("%"), iter(lambda: stream.readline(1 << 21), ""))
        )
    last = header[-1].lstrip("% ").rstrip()
    if last == "Grid" or last.startswith("Coordinates"):
        raise InputError(
            "it is exported as a grid or by sections: export it with the data format 'Spreadsheet'"
        )
    names = split(last, ",") if re.match(r"[xyzXYZ],", last) else _NAME.findall(last)
    store = Store("COMSOL", tabular=True, convention="engineering")
    columns = options.columns or [_plain_name(name) for name in names]
    add_table(
        store, Text(partial(open_text, path), path.stat().st_size, path), replace(options, columns=columns)
    )
    nodes, rows = re.search(r"Nodes[:,]\s*(\d+)", "".join(header)), store.variables[0].size
    if nodes and rows < int(nodes[1]):
        problem = f"it has {rows} of its {nodes[1]} nodes"
        if not options.skip_missing:
            raise damaged("COMSOL", problem)
        store.warnings.append(f"The file is cut short: {problem}.")
    return store


def _plain_name(name: str) -> str:
    """Without the tag of the physics, as in "emw.Ey", or the number of the solution."""
    name = re.sub(r"\b[A-Za-z]\w*\.(?=[A-Za-z])|(?<=@ )\d+: ", "", name)
    for pattern, words in _VARIABLES.items():
        name = re.sub(pattern, words, name)
    return name
