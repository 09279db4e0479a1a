"""Writes the manual's tables that follow the code: python docs/tables.py"""

import re
from dataclasses import fields
from pathlib import Path
from typing import Any

from srop_core.io.export import Slm
from srop_core.settings import TABLES, Spec

WIDEST_LISTED = 5000  # a wider range only guards against nonsense, and an error states it
_FORMS = {
    "file": "",
    "text": "",
    "point": "pair",
    "terms": "terms",
    "regions": "",
}


def _values(spec: Spec, default: Any) -> str:
    if spec.kind in _FORMS:
        return _FORMS[spec.kind]
    if spec.kind in ("choice", "flag"):
        words = spec.choices or ("false", "true")
        return ", ".join(f"**{word}**" if word == str(default).lower() else word for word in words)
    parts = ["list"] * (spec.kind in ("numbers", "integers"))
    if isinstance(default, int | float):
        parts.append(f"**{default:g}**")
    if spec.high < WIDEST_LISTED:
        parts.append(f"{spec.low:g}…{spec.high:g}")
    return "; ".join(parts)


def _table(titles: str, rows: list[tuple[str, ...]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (titles.split(), *rows)]
    lines.insert(1, "|---" * len(titles.split()) + "|")
    return "\n".join(lines) + "\n"


def _keys(table: Any) -> str:
    rows = []
    for entry in fields(table):
        spec, default = entry.metadata["spec"], None if entry.name == "wavelength_nm" else entry.default  # required
        meaning, values = spec.help.partition(" Typical:")[0], _values(spec, default)
        rows.append((f"`{entry.name}`", f"{meaning} ({values})" if values else meaning))
    return _table("key meaning", rows)


def renewed_pages() -> dict[Path, str]:
    """Each page with such tables, as it should be. A table is the first one after its heading."""
    tables = {
        "setup-file.md": {f"## [{name}]": _keys(table) for name, table in TABLES.items()},
        "exports.md": {"## SLM correction": _keys(Slm)},
    }
    pages = {}
    for name, by_heading in tables.items():
        path = Path(__file__).with_name(name)
        text = path.read_text("utf-8")
        for heading, table in by_heading.items():
            found = re.search(rf"(?m)^{re.escape(heading)}\n(?:(?![|#]).*\n)*((?:\|.*\n)+)", text)
            if not found:
                raise SystemExit(f"{name} has no table under {heading!r}: add that heading, and a line with one bar.")
            text = text[: found.start(1)] + table + text[found.end(1) :]
        pages[path] = text
    return pages


if __name__ == "__main__":
    for page, content in renewed_pages().items():
        page.write_text(content, "utf-8", newline="\n")
