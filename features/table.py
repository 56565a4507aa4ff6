"""The `table` feature set: the user's own measurements, such as those of a handheld meter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from cellgrade.features.sampling import two_figures
from cellgrade.features.sets import FeatureSet, Learned, Options
from cellgrade.features.temperature import scaled_resistances
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import INPUT_HEADINGS, RESTED, Recording, Tests
from cellgrade.readers.sheets.measurements import (
    BETWEEN,
    counterpart,
    format_2_name,
    input_names,
    is_resistance,
    meaning,
)

#: A column is an input if this share of the rows has it.
_FILLED = 0.25
#: An input has a typical size if this share of its values is within this factor of their median.
_MOST, _USUAL_FACTOR = 0.8, 10
#: A value this many times off that size is taken to be in another unit. Prefixes differ by a
#: thousand, and no cell is a hundred times another.
_UNIT_FACTOR = 100
#: Over so many cells, no quick measurement follows capacity this closely.
_DISGUISED, _FEWEST_LABELS = 0.99, 8


def _values(tests: pd.DataFrame, name: str) -> pd.Series:
    return pd.to_numeric(tests.reindex(columns=[name])[name], errors="coerce").astype(float)


def _names(headings: Sequence[str], tests: pd.DataFrame) -> dict[str, str]:
    """The column of each heading in these tests, which may be a stored feature table."""
    names = input_names(headings)
    for heading, name in names.items():
        if name not in tests and format_2_name(heading) in tests:
            names[heading] = format_2_name(heading)
    return names


def _typical_size(values: pd.Series) -> float:
    """Their median, to two figures; or 0 if they are not all positive, or scatter too widely."""
    median = values.median()
    usual = values.between(median / _USUAL_FACTOR, median * _USUAL_FACTOR)
    return two_figures(median) if (values > 0).all() and usual.mean() >= _MOST else 0.0


class OwnColumns(Learned):
    #: The headings of the inputs; by default, of every column that can be one.
    columns: tuple[str, ...] = ()
    #: Once learned: the median size of each input, or 0 where its size tells nothing of its unit.
    typical: dict[str, float] = {}

    def __str__(self) -> str:
        return f"the columns {', '.join(self.columns)}"

    def learn(self, tests: pd.DataFrame) -> Self:
        if self.typical or tests.empty:
            return self
        commonest = str(tests.groupby(INPUT_HEADINGS)["cell_id"].nunique().idxmax())
        own = tests[tests[INPUT_HEADINGS] == commonest]
        names = _names(commonest.split(BETWEEN), tests)
        known = {heading: _values(own, name).dropna() for heading, name in names.items()}
        # The fullest column is an input, however few rows have it.
        fewest_rows = min(_FILLED * len(own), max(map(len, known.values())))
        typical = {
            heading: _typical_size(values)
            for heading, values in known.items()
            if len(values) >= fewest_rows
        }
        return self.model_copy(update={"columns": tuple(typical), "typical": typical})

    def differences(self, tests: pd.DataFrame) -> pd.Series:
        stated = tests.reindex(columns=[INPUT_HEADINGS])[INPUT_HEADINGS].astype("str")
        stated = stated.fillna(BETWEEN.join(map(str, tests.columns)))
        why = stated.map({one: self._lacks(one.split(BETWEEN)) for one in stated.unique()})
        why = why.astype("str")
        for heading, name in _names(self.columns, tests).items():
            usual = self.typical.get(heading)
            if usual and name != RESTED:
                size = _values(tests, name).abs()
                far = (size > usual * _UNIT_FACTOR) | ((size < usual / _UNIT_FACTOR) & (size > 0))
                said = f"{heading} is nowhere near its usual {usual:g}: check its unit"
                why = why.mask(far & (why == ""), said)
        return why

    def _lacks(self, headings: list[str]) -> str:
        faults = []
        for wanted, name in input_names(self.columns).items():
            found = counterpart(wanted, headings)
            if not found:
                faults.append(f"it has no column {wanted}")
            elif name != RESTED and meaning(found)[1] != meaning(wanted)[1]:
                faults.append(f"its column {found} should be {wanted}: the unit differs")
        return ", and ".join(faults)

    def inputs(self, tests: pd.DataFrame) -> list[str]:
        return list(_names(self.columns, tests).values())

    def warnings(self, tests: pd.DataFrame, labels: pd.Series) -> list[str]:
        found = []
        for heading, name in _names(self.columns, tests).items():
            pairs = pd.DataFrame({"x": _values(tests, name), "y": labels}).dropna()
            pairs = pairs.groupby(tests["cell_id"]).mean()
            if len(pairs) >= _FEWEST_LABELS and (pairs.nunique() > 1).all():
                fit = max(abs(np.corrcoef(each.T)[0, 1]) for each in (pairs, pairs.rank()))
                if fit >= _DISGUISED:
                    found.append(
                        f"{heading} looks like the label in disguise (correlation {fit:.3f}). If "
                        "it comes from the capacity test, leave it out with --columns"
                    )
        return found


def _find(recording: Recording, options: Options) -> Tests:
    raise NoTestError("this is a cycler's log, not a table with one row a cell")


def _at_temperature(
    table: pd.DataFrame, celsius: pd.Series, reference_c: float, sensitivity: float
) -> pd.DataFrame:
    names = [name for name in table.filter(regex="^input_").columns if is_resistance(name)]
    return scaled_resistances(table, names, celsius, reference_c, sensitivity)


FEATURES = FeatureSet(
    find=_find,
    describe=lambda tests, _: tests.table,
    inputs=(),
    resistance="resistance_ohm",
    level=RESTED,
    options=OwnColumns,
    at_temperature=_at_temperature,
)
