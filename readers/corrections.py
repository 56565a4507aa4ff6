"""Which rows of a lot's cells files still hold, after people have corrected and cleared them.

Each sheet that `sort` writes repeats the capacities so far, marked as copies. A capacity is
corrected by typing over it, where it was first typed or in any copy. It is withdrawn, as a safety
sign is, by naming it under `cleared`. Deleting or forgetting it changes nothing.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from cellgrade.readers.cells_file import COPIED_FROM, COPIED_VALUE, Row
from cellgrade.readers.sheets.columns import CLEARED
from cellgrade.readers.sheets.labels import LABELS
from cellgrade.readers.sheets.signs import each_sign, sign_name, without_signs

#: The word under `cleared` that withdraws a cell's capacity.
CAPACITY = "capacity"
_MAH_PER_AH = 1000


@dataclass(frozen=True)
class _Label:
    """One capacity or SOH, in the row at this position."""

    position: int
    row: Row
    name: str

    @property
    def copied(self) -> float | None:
        """What `sort` wrote here, if it did."""
        return self.row.facts.get(COPIED_VALUE)

    @property
    def is_copy(self) -> bool:
        """Whether the value is still the one that `sort` wrote.

        It is so even if a person has headed the column in mAh, for the sake of new values.
        """
        if self.copied is None:
            return False
        value = self.row.facts[self.name]
        return _same(value, self.copied) or _same(value * _MAH_PER_AH, self.copied)

    @property
    def value(self) -> float:
        return float(self.row.facts[COPIED_VALUE if self.is_copy else self.name])

    @property
    def origin(self) -> str:
        """The name of the file in which a person typed it."""
        return str(self.row.facts.get(COPIED_FROM, "")) if self.is_copy else self.row.origin


def current_rows(rows: Iterable[Row]) -> list[Row]:
    """The rows, in their order, without the labels and the signs that no longer hold.

    A label that holds has `COPIED_FROM` beside it: the file in which it was typed.
    """
    rows = list(rows)
    by_cell: dict[str, list[int]] = defaultdict(list)
    for position, row in enumerate(rows):
        by_cell[row.name].append(position)
    current = [row.without([*LABELS, COPIED_FROM, COPIED_VALUE]) for row in rows]
    for positions in by_cell.values():
        clearing = [rows[at] for at in positions if CLEARED in rows[at].facts]
        labels_by_key: dict[tuple[str, ...], list[_Label]] = defaultdict(list)
        for at in positions:
            current[at] = _without_cleared_signs(current[at], clearing)
            for name in LABELS:
                if name in rows[at].facts:
                    labels_by_key[rows[at].key].append(_Label(at, rows[at], name))
        for labels in labels_by_key.values():
            for label in _standing(labels, clearing):
                facts = {label.name: label.value, COPIED_FROM: label.origin}
                current[label.position] = current[label.position].having(**facts)
    return current


def _without_cleared_signs(row: Row, clearing: list[Row]) -> Row:
    """`clearing` are the rows of the same cell that have something under `cleared`."""
    cleared = [other.facts[CLEARED] for other in clearing if _reaches(other, row)]
    if not cleared or "hazard" not in row.facts:
        return row
    remaining = without_signs(row.facts["hazard"], "; ".join(cleared))
    return row.having(hazard=remaining) if remaining else row.without(["hazard"])


def clears_capacity(named: str) -> bool:
    """Whether this text under `cleared` withdraws the capacity."""
    return any(sign_name(word).startswith((CAPACITY, "soh")) for word in each_sign(named))


def _reaches(clearing: Row, row: Row) -> bool:
    """A clearance holds in its own file and in earlier sheets of `sort`, never in later ones."""
    return row.origin == clearing.origin or 0 < row.sheet_number <= clearing.sheet_number


def _standing(labels: list[_Label], clearing: list[Row]) -> list[_Label]:
    """Of the labels under one key, those that count."""
    withdrawing = [row for row in clearing if clears_capacity(row.facts[CLEARED])]
    typed_in = {label.origin for label in labels if not label.is_copy}
    standing: list[_Label] = []
    corrected: list[float] = []
    for label in sorted(labels, key=lambda label: label.row.sheet_number):
        if label.is_copy:
            # A copy counts only in place of a file that is no longer given.
            if label.origin in typed_in or any(_same(label.value, old) for old in corrected):
                continue
            standing = [other for other in standing if not _is_older_copy(other, label)]
        elif label.copied is not None and not _is_beside_its_copy(label, labels):
            # A person has typed over a copy, which corrects that value wherever it stands.
            corrected.append(label.copied)
            standing = [other for other in standing if not _same(other.value, label.copied)]
        standing.append(label)
    return [label for label in standing if not _is_withdrawn(label, labels, withdrawing)]


def _is_older_copy(earlier: _Label, copy: _Label) -> bool:
    """Whether an earlier label was typed in the same file as this copy, but is in another sheet."""
    return earlier.origin == copy.origin and earlier.row.origin != copy.row.origin


def _is_beside_its_copy(label: _Label, labels: list[_Label]) -> bool:
    """A row that is duplicated and then typed over records a retest, and corrects nothing."""
    beside = (other for other in labels if other.row.origin == label.row.origin)
    return any(other.is_copy and other.copied == label.copied for other in beside)


def _is_withdrawn(label: _Label, labels: list[_Label], withdrawing: list[Row]) -> bool:
    """A new value in the very row that withdraws an old one takes its place."""
    is_new = not label.is_copy and any(not _same(other.value, label.value) for other in labels)
    return any(
        _reaches(row, label.row) and not (row is label.row and is_new) for row in withdrawing
    )


def _same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-6)
