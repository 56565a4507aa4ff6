"""What a round changes: a final verdict stays, and one that is overturned is a recall."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

#: What the earlier output says of each cell, in `Lot.cells`; and what holds where it does not.
_EARLIER = {
    "earlier_decision": "",
    "earlier_final": False,
    "earlier_basis": "",
    "earlier_threshold": np.nan,
}


@dataclass(frozen=True)
class Recall:
    """A final verdict that no longer holds. It may have been acted on already."""

    cell_id: str
    was: str
    now: str
    reason: str


def standing_verdicts(cells: pd.DataFrame, threshold: float) -> pd.Series:
    """The earlier verdicts that bind this round, and "" elsewhere.

    One that was measured does not: its measurement decides it again, or has been withdrawn.
    """
    earlier = _earlier(cells)
    binds = (
        earlier["earlier_final"]
        & earlier["earlier_decision"].isin(["repurpose", "recycle"])
        & (earlier["earlier_basis"] != "measured")
        & ~_other_threshold(earlier, threshold)
    )
    return earlier["earlier_decision"].where(binds, "")


def with_recalls_named(grades: pd.DataFrame, cells: pd.DataFrame, threshold: float) -> pd.Series:
    """The reasons, of which a recall's starts by saying so, and why."""
    earlier, decision = _earlier(cells), grades["decision"]
    causes = {
        "a safety sign": decision == "quarantine",
        "the clearing of its safety sign": earlier["earlier_decision"] == "quarantine",
        "a fault in its data": decision == "rejected",
        "the new threshold": _other_threshold(earlier, threshold),
        "its measurement": grades["basis"] == "measured",
        "the removal of its measurement": earlier["earlier_basis"] == "measured",
    }
    cause = np.select(list(causes.values()), list(causes), "the failed audit")
    said = "RECALL: the final verdict " + earlier["earlier_decision"] + " is overturned by " + cause
    return grades["reason"].mask(_recalled(grades, earlier), said + "; " + grades["reason"])


def recalls(grades: pd.DataFrame, cells: pd.DataFrame) -> list[Recall]:
    """First those of cells that may have gone into a battery."""
    earlier = _earlier(cells)
    rows = grades.assign(was=earlier["earlier_decision"])[_recalled(grades, earlier)]
    found = [Recall(row.cell_id, row.was, row.decision, row.reason) for row in rows.itertuples()]
    return sorted(found, key=lambda each: (each.was != "repurpose", each.cell_id))


def changed_decisions(
    grades: pd.DataFrame, cells: pd.DataFrame
) -> dict[tuple[str, str], int] | None:
    """How many cells went from which decision to which; "" for a new cell. None at first."""
    was = _earlier(cells)["earlier_decision"]
    if (was == "").all():
        return None
    pairs = pd.DataFrame({"was": was, "now": grades["decision"]}).query("was != now")
    # The commonest change first, and ties in alphabetical order.
    return pairs.value_counts().sort_index().sort_values(ascending=False, kind="stable").to_dict()


def newly_final(grades: pd.DataFrame, cells: pd.DataFrame) -> int:
    return int((grades["final"] & ~_earlier(cells)["earlier_final"]).sum())


def _earlier(cells: pd.DataFrame) -> pd.DataFrame:
    earlier = cells.reindex(columns=list(_EARLIER)).astype(object).fillna(_EARLIER)
    return earlier.astype({name: type(default) for name, default in _EARLIER.items()})


def _other_threshold(earlier: pd.DataFrame, threshold: float) -> pd.Series:
    stated = earlier["earlier_threshold"]
    return stated.notna() & ~np.isclose(stated, threshold)


def _recalled(grades: pd.DataFrame, earlier: pd.DataFrame) -> pd.Series:
    return earlier["earlier_final"] & (grades["decision"] != earlier["earlier_decision"])
