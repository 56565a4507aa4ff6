"""The kinds of test that commands tell apart, and their options."""

from __future__ import annotations

from collections.abc import Sequence

from cellgrade.features.sets import Options, feature_set
from cellgrade.readers.errors import CellgradeError

PULSE, ANY_PULSE, TABLE = "pulse", "any-pulse", "table"
EIS, LOAD_STEP, TWO_STEP = "eis", "load-step", "two-step"
#: The kinds that are made of the standard pulse test, and so can come as a pulse table.
OF_STANDARD_PULSES = (PULSE, TWO_STEP)


def options_for(kind: str, columns: Sequence[str] | None) -> Options:
    """The kind's default options, with the columns that the user has picked."""
    if columns and kind != TABLE:
        raise CellgradeError(f"columns are picked from a table, not from {kind} tests")
    picked = [columns] if isinstance(columns, str) else columns
    return feature_set(kind).options(**({"columns": picked} if picked else {}))
