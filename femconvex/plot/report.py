"""One self-contained HTML page about an inversion."""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from femconvex.imaging.result import Result, Target
from femconvex.io.atomic import atomic_write
from femconvex.plot import files, units, wording

_PICTURES = {
    files.MAP: (
        "Map",
        "c, with each target numbered as in the table. c is the relative permittivity, or for sound the "
        "squared ratio of the background's speed to the local one.",
    ),
    files.VIEW: ("3D view", "The surface of each object, and the view along z."),
    files.SLICES: ("Slices", "Three cuts through the centre of each target."),
    files.DATA: (
        "Data against prediction",
        "A pattern in the difference is a part of the scattered field that the result leaves unexplained.",
    ),
    files.CONVERGENCE: ("Convergence", "The objective of each minimisation, by iteration."),
}
_PICTURES_IN_2D = _PICTURES | {
    files.SLICES: ("Profiles", "c along x and y through the centre of each target.")
}
_UNCERTAINTY = "The uncertainty is the half-width of a 95 % interval at each point."
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: white; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; break-after: avoid; }
h3 { font-size: 1rem; margin: 1rem 0 .3rem; }
#verdict { border-left: .4rem solid #6b7683; background: #f1f3f5; padding: .8rem 1.2rem;
           overflow-wrap: anywhere; }
#verdict h2 { font-size: 1.4rem; margin: 0; }
#verdict p, #verdict ul { margin: .3rem 0; }
#verdict.explained { border-color: #1a7f45; background: #e9f6ee; }
#verdict.unexplained { border-color: #b42318; background: #fdeceb; }
#verdict.not-checked, #verdict.explained.ambiguous { border-color: #b7791f; background: #fdf5e1; }
#verdict strong { color: #8a1c0d; font-size: 1.1rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem 1.3rem .3rem 0; border-bottom: 1px solid #d8dde3;
         vertical-align: top; }
thead th { border-bottom-color: #1c2128; }
thead th, thead + tbody td { white-space: nowrap; }
tbody th { font-weight: normal; color: #57606a; }
.columns { display: flex; flex-wrap: wrap; gap: 0 3rem; }
figure { margin: 0; break-inside: avoid; }
figcaption { color: #57606a; }
img { max-width: 100%; height: auto; }
"""
# The page may load and run nothing, whatever ends up in it.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _text(tag: str, content: object) -> str:
    """An element that holds plain text. All that comes from the user passes through here."""
    return f"<{tag}>{escape(str(content))}</{tag}>"


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    head = f"<thead><tr>{''.join(_text('th', name) for name in header)}</tr></thead>" if header else ""
    body = "".join(
        f"<tr>{_text('th', first)}{''.join(_text('td', cell) for cell in rest)}</tr>\n"
        for first, *rest in rows
    )
    return f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'


def _verdict(result: Result) -> str:
    notes = list(result.notes)
    if result.alternatives:
        notes.insert(0, "A clearly different answer fits about as well: see below the targets.")
    style = escape(result.verdict.replace(" ", "-")) + " ambiguous" * bool(
        result.alternatives or result.caution
    )
    return (
        f'<section id="verdict" class="{style}">{_text("h2", f"Verdict: {result.verdict}")}'
        + (f"<p>{_text('strong', f'Caution: {result.caution}')}</p>" if result.caution else "")
        + _text("p", f"{wording.meaning(result)} {wording.kind_of_answer(result)}".strip())
        + _text("p", wording.fit(result))
        + (f"<ul>{''.join(_text('li', note) for note in notes)}</ul>" if notes else "")
        + "</section>"
    )


def _target_table(result: Result, targets: Sequence[Target]) -> str:
    if not targets:
        return _text("p", "None.")
    columns = {
        heading.replace("^2)", "²)").replace("^3)", "³)"): [
            "–" if cell == "-" else cell.replace(" x ", " × ") for cell in cells
        ]
        for heading, cells in wording.target_columns(result, targets).items()
    }
    columns["model"] = [target.model for target in targets]
    parts = [_table(zip(*columns.values(), strict=True), list(columns))]
    if physical := units.columns(result, targets):
        parts += [
            _text("p", units.background(result)),
            _table(zip(*physical.values(), strict=True), list(physical)),
        ]
    return "\n".join(parts)


def _targets(result: Result) -> str:
    parts = [_text("h2", "Targets"), _target_table(result, result.targets)]
    for number, alternative in enumerate(result.alternatives, 1):
        parts.append(_text("h3", f"Alternative {number}, with misfit {alternative.misfit:.2f}"))
        parts.append(_target_table(result, alternative.targets))
    if result.assumptions:
        parts += [_text("h2", "What was assumed"), _text("p", result.assumptions)]
    return "\n".join(parts)


def _figure(path: Path, heading: str, caption: str) -> str:
    picture = f'<img alt="{heading}" src="data:image/png;base64,{b64encode(path.read_bytes()).decode()}">'
    return f"{_text('h2', heading)}<figure>{_text('figcaption', caption)}{picture}</figure>"


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_setting, value))
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_setting(item)}" for name, item in value.items())
    return "default" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _settings(result: Result) -> str:
    times = {**result.stage_seconds, "whole inversion": result.seconds}
    groups: dict[str, Mapping[str, Any]] = {
        "Inversion": result.settings,
        "Time": {name: f"{seconds:.1f} s" for name, seconds in times.items()},
        "Versions": result.versions,
    }
    columns = "".join(
        f"<div>{_text('h3', heading)}{_table((name, _setting(value)) for name, value in group.items())}</div>"
        for heading, group in groups.items()
        if group
    )
    grid = (
        f"The image has {' × '.join(map(str, result.c.shape))} {'pixels' if result.z is None else 'voxels'}."
    )
    scan = _text("p", f"{wording.geometry(result)}. {grid}")
    return f'{_text("h2", "Settings")}{scan}<div class="columns">{columns}</div>'


def write_report(result: Result, directory: Path, title: str) -> Path:
    """Write report.html in ``directory``, with whichever of the result's pictures lie there."""
    directory = Path(directory)
    pictures = _PICTURES_IN_2D if result.z is None else _PICTURES
    if result.c_uncertainty is not None:
        name = files.MAP if result.z is None else files.SLICES
        pictures = pictures | {name: (pictures[name][0], f"{pictures[name][1]} {_UNCERTAINTY}")}
    if medium := units.drawn_in(result):
        name, scale = files.MAP if result.z is None else files.VIEW, units.headings(medium)[0]
        pictures = pictures | {name: (pictures[name][0], f"{pictures[name][1]} The scale gives the {scale}.")}
    figures = [
        _figure(directory / name, *words) for name, words in pictures.items() if (directory / name).is_file()
    ]
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _text("title", f"{title}: {result.verdict}"),
        f"<style>{_STYLE}</style></head><body>",
        _text("h1", title),
        _verdict(result),
        _targets(result),
        *figures,
        _settings(result),
        "</body></html>\n",
    ]
    path = directory / "report.html"
    with atomic_write(path) as draft:
        # A file name need not be valid Unicode.
        draft.write_text("\n".join(page), encoding="utf-8", errors="replace")
    return path
