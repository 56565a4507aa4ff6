"""The capacities measured so far, from tests and cells files, each with the place that gives it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cellgrade.pipeline.inputs.cells_files import CELLS_FRAME
from cellgrade.readers.cells import Cells
from cellgrade.readers.cells_file import COPIED_FROM, Row
from cellgrade.readers.schema import PLACE, add_text
from cellgrade.readers.sheets.faults import LABEL_FAULT, listed, text_column
from cellgrade.readers.sheets.labels import LABELS, LOW_RETEST, WORN_OUT_SOH, is_impossible

#: Two capacity tests of one cell agree within this share of nominal capacity.
_REPEATS_WITHIN = 0.01
#: With more than this many of one kind, cells are listed in one warning.
_MOST_WARNINGS = 3
_STATED = [*LABELS, LOW_RETEST, LABEL_FAULT]
_COLUMNS = ["cell", *_STATED, PLACE]
TO_WITHDRAW = "To withdraw a capacity, write `capacity` under `cleared` in the newest sheet"


@dataclass(frozen=True)
class Measurements:
    #: One row a capacity, or a `LABEL_FAULT` in its place.
    found: pd.DataFrame
    #: The rows of the cells files that are about no cell of the lot.
    strays: list[Row]


def measurements(tests: pd.DataFrame, stated: Cells, warnings: list[str]) -> Measurements:
    """Every capacity that the cells files and the tests give, each with the number of its cell."""
    of_sheets, strays = _stated_capacities(tests, stated)
    warnings += _of_orphaned_copies(stated.rows)
    of_tests = tests.reindex(columns=_COLUMNS).fillna({PLACE: tests["source"]})
    has_label = of_tests[list(LABELS)].notna().any(axis=1)
    has_fault = text_column(of_tests, LABEL_FAULT) != ""
    both = pd.concat([of_sheets, of_tests[has_label | has_fault]], ignore_index=True)
    types = dict.fromkeys(_COLUMNS, float) | {"cell": int, LABEL_FAULT: "str", PLACE: "str"}
    return Measurements(both.astype(types), strays)


def _stated_capacities(tests: pd.DataFrame, stated: Cells) -> tuple[pd.DataFrame, list[Row]]:
    """What the cells files give, and their rows that are about no cell of the lot."""
    of_id, of_file = defaultdict(set), defaultdict(set)
    for name, cell in zip(tests["cell_id"].tolist(), tests["cell"].tolist(), strict=True):
        of_id[name].add(cell)
    for source, cells in tests.groupby("source")["cell"].unique().items():
        for facts in stated.of_file(source):
            of_file[facts["file"]].update(cells.tolist())

    found: list[dict[str, Any]] = []
    strays = []
    for row in stated.rows:
        with_id, in_file = of_id[row.facts.get("cell_id")], of_file[row.facts.get("file")]
        # Where a row has an id, its file only chooses among the cells of that id.
        cells = ((with_id & in_file) or with_id) if "cell_id" in row.facts else in_file
        if not cells:
            strays.append(row)
        elif len(cells) > 1 and row.facts.keys() & set(LABELS):
            fault = (
                f"{row.place}: {row.name!r} stands for {len(cells)} different cells, so its "
                "capacity is nobody's. Give both its cell_id and its file, or ids that differ"
            )
            found += [{"cell": cell, LABEL_FAULT: fault, PLACE: row.place} for cell in cells]
        else:
            found += [
                {"cell": min(cells), name: row.facts[name], PLACE: row.place}
                for name in _STATED
                if name in row.facts
            ]
    return pd.DataFrame(found, columns=_COLUMNS), strays


def stray_warnings(strays: list[Row]) -> list[str]:
    """One for each row in which something was typed for an id that is in no test file."""
    typed = [row for row in strays if row.facts.get(COPIED_FROM, row.origin) == row.origin]
    telling = {row.name: row for row in typed if row.facts.keys() & {*LABELS, "hazard"}}
    return [
        f"{row.place}: {name!r} is in no test file, so what is written of it is not used; check "
        "its spelling"
        for name, row in telling.items()
    ]


def _of_orphaned_copies(rows: list[Row]) -> list[str]:
    """A capacity that is deleted where it was typed lives on in its copies, perhaps unwanted."""
    read = {row.origin for row in rows if not row.origin.startswith(CELLS_FRAME)}
    orphans = {}
    for row in rows:
        original = row.facts.get(COPIED_FROM)
        if original in read and original != row.origin:
            orphans[row.name] = row
    if not orphans:
        return []
    kept = listed(f"{name} ({row.place})" for name, row in orphans.items())
    return [
        f"capacities are gone from where they were typed, and their copies count: {kept}. "
        f"{TO_WITHDRAW}"
    ]


def with_capacities(
    cells: pd.DataFrame, found: pd.DataFrame, threshold: float, warnings: list[str]
) -> pd.DataFrame:
    """The cells with `soh`, `capacity_ah` and `measured_in`. Of several, the lowest counts.

    A cell whose only capacity is faulty gets that as its `problem`: it must not be estimated.
    """
    found = found.join(cells[["cell_id", "nominal_ah"]], on="cell")
    found = _with_soh_and_capacity(_with_failed_retests(found, threshold))
    impossible = is_impossible(found["capacity_ah"], found["nominal_ah"])
    advice = ". Check both, and their units. A dead cell is entered as 0"
    found.loc[impossible, LABEL_FAULT] = _shares(found[impossible]) + advice
    faults = found[found[LABEL_FAULT].fillna("") != ""].drop_duplicates(["cell", LABEL_FAULT])
    warnings += faults[LABEL_FAULT].tolist()

    found = found[found[list(LABELS)].notna().any(axis=1) & ~impossible]
    found = found.sort_values("soh", kind="stable")
    # One measurement may be given in several places, rounded differently.
    is_copy = found.assign(soh=found["soh"].round(3)).duplicated(["cell", "soh"])
    found = found[~is_copy]
    warnings += _of_suspects(found[(found["soh"] > 0) & (found["soh"] < WORN_OUT_SOH)])
    lowest = found.drop_duplicates("cell").set_index("cell")
    cells = cells.join(lowest[list(LABELS)]).assign(measured_in=lowest[PLACE])
    fault = faults.groupby("cell")[LABEL_FAULT].first().reindex(cells.index, fill_value="")
    return cells.assign(
        **{LABEL_FAULT: fault},
        problem=add_text(cells["problem"], fault),
        note=add_text(cells["note"], _repeats(found, warnings).reindex(cells.index, fill_value="")),
    )


def _with_soh_and_capacity(found: pd.DataFrame) -> pd.DataFrame:
    """Each is worked out from the other where only one is given. A dead cell needs no nominal."""
    capacity, nominal = found["capacity_ah"], found["nominal_ah"]
    soh = found["soh"].fillna((capacity / nominal).mask(capacity == 0, 0.0)).round(9)
    return found.assign(soh=soh, capacity_ah=capacity.fillna(soh * nominal).round(9))


def _with_failed_retests(found: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """A sheet's first capacity is the label, but a cell that clearly fails a retest has failed."""
    failed = found[found[LOW_RETEST] < threshold * found["nominal_ah"]]
    first = found["capacity_ah"].groupby(found["cell"]).min()
    failed = failed[failed["cell"].map(first) >= threshold * failed["nominal_ah"]]
    again = failed.assign(capacity_ah=failed[LOW_RETEST], soh=float("nan"))
    return pd.concat([found, again], ignore_index=True)


def _shares(found: pd.DataFrame) -> pd.Series:
    said = [
        f"{row[PLACE]}: {row['cell_id']} has {round(100 * row['soh'], 2):g} % of its nominal "
        f"capacity ({row['capacity_ah']:g} of {row['nominal_ah']:g} Ah)"
        for row in found.to_dict("records")
    ]
    return pd.Series(said, found.index, dtype="str")


def _of_suspects(found: pd.DataFrame) -> list[str]:
    if len(found) <= _MOST_WARNINGS:
        return (_shares(found) + ". Unless it is dead, check the unit").tolist()
    return [
        f"{len(found)} cells have under {100 * WORN_OUT_SOH:g} % of their nominal capacity. "
        f"Unless they are dead, check the unit: {listed(found['cell_id'])}"
    ]


def _repeats(found: pd.DataFrame, warnings: list[str]) -> pd.Series:
    """A note for each cell with several capacities, and a warning where they disagree."""
    notes, disagreeing = {}, {}
    for cell, own in found[found["cell"].duplicated(keep=False)].groupby("cell"):
        pairs = zip(own["capacity_ah"], own[PLACE], strict=True)
        values = " and ".join(f"{capacity:g} Ah ({place})" for capacity, place in pairs)
        said = f"has {len(own)} capacities, {values}: the lowest is used"
        notes[cell] = f"it {said}"
        if own["soh"].max() - own["soh"].min() > _REPEATS_WITHIN:
            disagreeing[own["cell_id"].iloc[0]] = said
    remedy = "If one is a mistake, or a retest replaces it, type the right value over it"
    if len(disagreeing) > _MOST_WARNINGS:
        warnings.append(
            f"of several capacities the lowest is used: {listed(disagreeing)}. {remedy}"
        )
    else:
        warnings += [f"{name} {said}. {remedy}" for name, said in disagreeing.items()]
    return pd.Series(notes, dtype="str")
