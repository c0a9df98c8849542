"""``report.html``: one page, with no other file, on which to review a catalogue's fits.

The clusters are JSON within it, and its script puts them on the page only as text.
"""

import base64
import hashlib
import json
import math
import re
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from ..._version import __version__
from ...results.atomic import atomic_path, naming_failure
from ...results.estimates import QUANTITIES, unit_in_text
from ...results.formats import in_words
from ...results.text import DOUBTFUL
from ..records import each_group, measured_values, with_messages
from ..store import Record

_OPENING = b'<!doctype html>\n<html lang="en" data-generator="kalkayotl">'
#: The columns of the page's table, with their headings.
_COLUMNS = {
    "n_members": "Members",
    "distance": "Distance",
    "half_number_radius": "Radius",
    "log_age": "Age",
    "extinction": "A_V",
    "metallicity": "[M/H]",
    "total_mass": "Mass",
}
_LOGARITHMS = {"log_age": "log yr", "metallicity": "dex"}
_PLOTTED = ("galactic_x", "galactic_y")


def is_page(path: Path) -> bool:
    """Whether a file is a page that a catalogue has written."""
    if not (path.suffix == ".html" and path.is_file()):
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def page_path(folder: Path) -> Path:
    """``report.html``, unless a file of the user's has that name."""
    number, path = 1, folder / "report.html"
    while (path.exists() or path.is_symlink()) and not is_page(path):
        number += 1
        path = folder / f"report-{number}.html"
    return path


def write_page(
    path: Path, records: dict[str, Record], calls: dict[str, str], word: Callable[[str], str]
) -> None:
    """From each cluster's record and the call that repeats it; `word` words the messages."""
    rows, pictures, units = [], [], dict[str, str]()
    for name, record in records.items():
        groups = each_group(record)
        for number, group in enumerate(map(with_messages, groups)):
            label = f"{name}, group {number}" if groups[1:] else name
            rows.append(_row(group, word) | {"name": label, "command": calls[name]})
            # Apart from the rows, so that the browser parses only those that it shows.
            pictures.append(_script(group.get("pictures", {}), f"pictures-{len(rows) - 1}"))
            units |= {key: unit for key, (_, unit) in group["values"].items()}
    shown = {key for row in rows for key in row["results"]}
    quantities = {
        key: {"label": _plain(each.label), "unit": _LOGARITHMS.get(key) or unit_in_text(units[key])}
        for key, each in QUANTITIES.items()
        if key in shown
    }
    columns = {key: heading for key, heading in _COLUMNS.items() if key in shown}
    data = {"quantities": quantities, "columns": columns, "rows": rows}
    template, style, script = (
        files(__name__).joinpath(f"report.{kind}").read_text("utf-8")
        for kind in ("html", "css", "js")
    )
    text = Template(template).substitute(
        version=__version__,
        style=style,
        data="\n".join([_script(data, "catalogue"), *pictures]),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with naming_failure(path), atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(text.encode())


def _row(record: Record, word: Callable[[str], str]) -> dict[str, Any]:
    values, status = measured_values(record), word(record["status"])
    kind, _, reason = status.partition(": ")
    # Each doubt is a sentence, which may have semicolons of its own.
    cautions = re.split("; (?![a-z])", reason) if status.startswith(DOUBTFUL) else [reason]
    labelled = (key for key, each in QUANTITIES.items() if each.label and key in values)
    return {
        "status": kind,
        "cautions": list(filter(None, cautions)),
        "warnings": list(map(word, record["warnings"])),
        "results": {key: text for key in labelled if (text := in_words(values, key))},
        "numbers": {
            key: float(f"{values[key]:.6g}")
            for key in (*_COLUMNS, *_PLOTTED)
            if math.isfinite(values.get(key, math.nan))
        },
        "model": record.get("model", ""),
        "release": record.get("fitted_by", ""),
    }


def _script(content: Any, identifier: str) -> str:
    # Without "<", no text can end the element.
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
    return f'<script type="application/json" id="{identifier}">{text}</script>'


def _plain(latex: str) -> str:
    return latex.replace("$", "").replace("\\", "")
