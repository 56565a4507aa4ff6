"""The sheets of cells to test next. None is ever overwritten, since operators type in them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from cellgrade.pipeline.outputs.safe_writing import create_file
from cellgrade.pipeline.outputs.tables import write_table
from cellgrade.readers.cells import Cells
from cellgrade.readers.cells_file import (
    COPIED_FROM,
    COPIED_VALUE,
    SHEET_NAME,
    Row,
    read_cells_file,
)
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.hints import NO_HINTS
from cellgrade.readers.schema import LOWEST_RESTED, STORAGE_END, STORAGE_START
from cellgrade.readers.sheets.columns import CLEARED, TEST_ORDER
from cellgrade.readers.sheets.ids import with_ids_as_text
from cellgrade.readers.sheets.labels import LABELS

_COPY_OF = "(?:copy of |kopie von |copie de )*"
_TO_FILL_IN = (TEST_ORDER, "cell_id", "capacity_ah", "hazard", "notes", CLEARED)
#: A row number that a script has saved with the sheet is nobody's remark.
_ROW_NUMBER = "Unnamed: 0"


def earlier_sheets(out: Path) -> list[tuple[int, Path]]:
    """The sheets beside this output with their numbers, the newest first."""
    name = re.compile(_COPY_OF + re.escape(out.stem) + SHEET_NAME, re.IGNORECASE)
    files = out.parent.iterdir() if out.parent.is_dir() else ()
    numbered = []
    for file in files:
        found = name.fullmatch(file.name)
        if found and file.stat().st_size:  # an empty one has just been claimed by another run
            numbered.append((int(found[1]), file))
    return sorted(numbered, reverse=True)


def write_sheet(out: Path, asked: pd.DataFrame, stated: Iterable[Row]) -> Path:
    """The `asked` cells with a blank capacity, above a copy of all that was `stated`.

    `asked` has a `cell_id` and, where the id alone is ambiguous, a `file`.
    """
    suffix = ".xlsx" if out.suffix.lower() == ".xlsx" else ".csv"
    with TemporaryDirectory() as folder:
        fresh = Path(folder, f"sheet{suffix}")
        write_table(_sheet(asked, list(stated)), fresh)
        earlier = earlier_sheets(out)
        newest = earlier[0][0] if earlier else 0
        # Use the newest sheet again if it says the same, or else take the first free number.
        for number in count(max(newest, 1)):
            path = out.with_name(f"{out.stem}-next-{number}{suffix}")
            created = number > newest and create_file(path, fresh.read_bytes())
            if created or _same(path, fresh):
                break
    return path


def _sheet(asked: pd.DataFrame, stated: list[Row]) -> pd.DataFrame:
    by_key = _copies(stated)
    for order, (name, file) in enumerate(zip(asked["cell_id"], asked["file"], strict=True), 1):
        blank = {"cell_id": name} | ({"file": file} if file else {})
        rows = by_key.setdefault((name, file, ""), [blank])  # the key's last part is the campaign
        rows[0][TEST_ORDER] = order
    sheet = pd.DataFrame([row for rows in by_key.values() for row in rows])
    sheet = sheet.sort_values(TEST_ORDER, kind="stable")
    last = (COPIED_FROM, COPIED_VALUE)
    first = dict.fromkeys([*_TO_FILL_IN, *(name for name in sheet if name not in last)])
    sheet = sheet.reindex(columns=[*first, *last])
    mixed = dict.fromkeys(sheet.columns[sheet.dtypes == "object"], "str")
    return with_ids_as_text(sheet.astype(mixed | {TEST_ORDER: "Int64"}))


def _copies(stated: list[Row]) -> dict[tuple[str, ...], list[dict[str, Any]]]:
    """By key, one row with all that is known, and one more for each further capacity."""
    labels: dict[tuple[str, ...], dict[tuple[str, float], str]] = defaultdict(dict)
    remarks: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row in stated:
        remarks[row.key] = row.remarks | remarks[row.key]
        for name in row.facts.keys() & set(LABELS):
            labels[row.key].setdefault((name, row.facts[name]), row.facts[COPIED_FROM])
    copies = {}
    for key, facts in Cells(row.without(LABELS) for row in stated).by_key.items():
        known = {name: facts[name] for name in facts if name not in ("problem", "note")}
        if known.get(LOWEST_RESTED, 0) in (known.get(STORAGE_START), known.get(STORAGE_END)):
            # It only repeats a voltage of storage, which if mistyped would need mending twice.
            known.pop(LOWEST_RESTED, None)
        known |= {name: text for name, text in remarks[key].items() if name != _ROW_NUMBER}
        named = {name: facts[name] for name in ("cell_id", "file", "campaign") if name in facts}
        rows = [
            named | {name: value, COPIED_FROM: origin, COPIED_VALUE: value}
            for (name, value), origin in sorted(labels[key].items())
        ]
        if rows:
            copies[key] = [known | rows[0], *rows[1:]]
        elif known.keys() != {"cell_id"}:
            copies[key] = [known]
    return dict(sorted(copies.items()))


def _same(path: Path, fresh: Path) -> bool:
    """Whether a sheet says just what the fresh one does, so that a rerun needs no new one."""
    with suppress(CellgradeError):
        one, other = (read_cells_file(each, NO_HINTS).rows for each in (path, fresh))
        return [(r.facts, r.remarks) for r in one] == [(r.facts, r.remarks) for r in other]
    return False
