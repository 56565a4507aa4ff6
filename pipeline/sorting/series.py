"""The cells that are sorted together, as one series: those whose short tests can be compared.

A product with many cells is a series by itself. The smaller products of one chemistry and size make
one together, and learn from the large ones too. Each is parted by the protocol of the short test.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellgrade.features.sets import Learned, Options, feature_set
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.sorting.inputs import CellInputs, Columns
from cellgrade.models.sorting.origins import Origins

#: Settings of a test that are this near, relatively, are one protocol.
_SAME_PROTOCOL = 0.08
#: An input counts if this share of the tests has it, and a test if it has this share of those.
_COMMON_INPUT, _ENOUGH_INPUTS = 0.25, 0.5
#: A product with this many groups, or cells of no group, has enough to learn from by itself.
_ENOUGH_GROUPS = 30
#: It takes more where the short test is a single reading or none, which says little by itself.
_ENOUGH_WITH_ONE_INPUT = 100
#: A nominal capacity over this many times the next smaller one is another class of cell.
_SIZE_STEP = 1.5
#: A series of more products than this is named by their number.
_MOST_NAMED = 2


@dataclass(frozen=True)
class Comparable:
    """The cells of one series, and their short tests."""

    name: str
    #: Rows of `Lot.cells`, in the order of their ids. Those that are `lent` are only learned from.
    cells: pd.DataFrame
    tests: pd.DataFrame
    columns: Columns

    @property
    def origins(self) -> Origins:
        product, group, lent = self.cells[["product", "group", "lent"]].to_numpy().T
        return Origins.of(self.cells["cell_id"], product, group, lent)

    @property
    def places(self) -> pd.Series:
        """Each cell's place, as text. It stands for the id, which two products may share."""
        return pd.Series([f"{at:08}" for at in range(len(self.cells))], self.cells.index)

    @property
    def tests_by_place(self) -> pd.DataFrame:
        """With the cell's place as its id, and in an order that does not depend on the files'."""
        tests = self.tests.assign(cell_id=self.tests["cell"].map(self.places))
        return tests.sort_values(["cell_id", *self.columns.inputs], ignore_index=True)

    @property
    def inputs(self) -> CellInputs:
        """A cell without a short test has gaps throughout."""
        untested = self.places[~self.cells.index.isin(self.tests["cell"])].to_frame("cell_id")
        tests = self.tests_by_place[["cell_id", *self.columns.inputs]]
        return CellInputs.of(pd.concat([tests, untested], ignore_index=True), self.columns)


def model_columns(kind: str, tests: pd.DataFrame, options: Options | None = None) -> Columns:
    """The columns of these tests that sorting may read."""
    features = feature_set(kind).learned_from(tests, options or Options())
    inputs = [name for name in features.inputs if name in tests]
    return Columns(inputs, features.level, features.detail, features.protocol, features.resistance)


def commonest_near(values: pd.Series, tolerance: float) -> pd.Series:
    """Each value as the commonest that is within the tolerance of it."""
    counts = values.value_counts().sort_index().sort_values(kind="stable")
    near: dict[float, float] = {}
    while len(counts):
        centre = counts.index[-1]
        close = np.abs(counts.index - centre) <= tolerance * abs(centre)
        near |= dict.fromkeys(counts.index[close], centre)
        counts = counts[~close]
    return values.map(near).astype(float)


def in_series(cells: pd.DataFrame, tests: pd.DataFrame, warnings: list[str]) -> list[Comparable]:
    """`cells` and `tests` are those of a `Lot`. A cell with neither test nor group is in none."""
    of_group = (cells["group"] != "") & (cells["problem"] == "") & (cells["hazard"] == "")
    cells = cells[cells.index.isin(tests["cell"]) | of_group]
    found: list[Comparable] = []
    for _, family in cells.groupby(_families(cells)):
        large = family[_stands_alone(family, tests[tests["cell"].isin(family.index)])]
        for _, own in large.groupby("product"):
            found += _by_test(own, large[:0], tests, warnings)
        found += _by_test(family.drop(large.index), large, tests, warnings)
    return sorted(found, key=lambda each: each.name)


def _stands_alone(cells: pd.DataFrame, tests: pd.DataFrame) -> pd.Series:
    """Whether each cell's product is large enough to be a series by itself."""
    if cells["product"].nunique() == 1:
        return pd.Series(True, cells.index)
    inputs = [model_columns(kind, own, options).inputs for kind, own, options, _ in _by_kind(tests)]
    enough = _ENOUGH_GROUPS if any(len(each) > 1 for each in inputs) else _ENOUGH_WITH_ONE_INPUT
    is_first_of_group = (cells["group"] == "") | ~cells.duplicated(["product", "group"])
    return is_first_of_group.groupby(cells["product"]).transform("sum") >= enough


def _families(cells: pd.DataFrame) -> list[pd.Series]:
    """Each cell's chemistry and class of size. Only products of one family learn together."""
    by_product = cells.groupby("product")
    chemistry = by_product["chemistry"].transform("first")
    size = by_product["nominal_ah"].transform("median").fillna(0).sort_values()
    is_next_class = size > _SIZE_STEP * size.groupby(chemistry).shift()
    return [chemistry, is_next_class.groupby(chemistry).cumsum()]


def _by_test(
    own: pd.DataFrame, lenders: pd.DataFrame, tests: pd.DataFrame, warnings: list[str]
) -> list[Comparable]:
    """The `own` cells by their kind of test and protocol, with the lenders that had the same."""
    if own.empty:
        return []
    cells = pd.concat([own.assign(lent=False), lenders.assign(lent=True)])
    cells = cells.sort_values(["cell_id", "product"])
    tests = tests[tests["cell"].isin(cells.index)]
    found = []
    for kind, alike, options, words in _by_kind(tests):
        columns = model_columns(kind, alike, options)
        usable = _well_measured(alike, columns)
        if usable["cell"].isin(own.index).any():
            found.append((usable, columns, words))
            if isinstance(options, Learned):
                said = options.warnings(alike, alike["cell"].map(cells["soh"]))
                warnings += [text for text in said if text not in warnings]
    found = found or [(tests[:0], Columns([]), "")]

    number = pd.Series(np.nan, cells.index)
    for at, (usable, _, _) in enumerate(found):
        number[usable["cell"].unique()] = at
    # A cell without a short test joins others of its group, or else of its product.
    joins = number.groupby([cells["product"], cells["group"]]).transform("min")
    joins = joins.fillna(number.groupby(cells["product"]).transform("min")).fillna(0)
    number = number.fillna(joins.where((cells["group"] != "") & ~cells["lent"]))

    series = []
    for at, (usable, columns, words) in enumerate(found):
        if len(members := cells[number == at]):
            name = _name(members[~members["lent"]])
            if at > 0:
                name += f", test {at + 1}: {words}"
            series.append(Comparable(name, members, usable, columns))
    return series


def _name(cells: pd.DataFrame) -> str:
    products = cells["product"].unique()
    if len(products) <= _MOST_NAMED:
        return " and ".join(sorted(products))
    sizes = " to ".join(f"{size:g}" for size in cells["nominal_ah"].agg(["min", "max"]).unique())
    kind = f"{cells['chemistry'].iloc[0]} products".strip()
    return f"{len(products)} {kind} of {sizes} Ah"


def _by_kind(tests: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, Options, str]]:
    """Each protocol of each kind of test, from the kind that most cells were given."""
    if tests.empty:
        return
    given = tests.groupby("kind")["cell"].nunique().sort_values(ascending=False, kind="stable")
    for kind in given.index:
        for alike, options, words in _by_protocol(tests[tests["kind"] == kind], kind):
            yield kind, alike, options, words
            tests = tests[~tests["cell"].isin(alike["cell"])]


def _by_protocol(tests: pd.DataFrame, kind: str) -> Iterator[tuple[pd.DataFrame, Options, str]]:
    """First the protocol that most cells were given, and on a tie the longest or strongest."""
    features = feature_set(kind)
    given = tests.reindex(columns=list(features.protocol)).astype(float)
    settings = given.apply(commonest_near, tolerance=_SAME_PROTOCOL).assign(_=0)
    protocol = settings.groupby(list(settings), dropna=False).ngroup()
    while len(tests):
        if isinstance(options := features.options(), Learned):
            options = options.learn(tests)
            own, words = tests[options.differences(tests) == ""], str(options)
            if own.empty:  # what is left has nothing in common, and needs its capacity tests
                return
        else:
            counts = tests["cell"].groupby(protocol).nunique()
            own = tests[protocol[tests.index] == counts[::-1].idxmax()]
            words = ", ".join(f"{n} {settings.at[own.index[0], n]:g}" for n in features.protocol)
        tests = tests[~tests["cell"].isin(own["cell"])]
        yield own, options, words


def _well_measured(tests: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    known = np.isfinite(feature_matrix(tests, list(columns.inputs)))
    common = known.mean(axis=0) >= min(_COMMON_INPUT, known.mean(axis=0).max(initial=0))
    rare = dict.fromkeys(np.array(columns.inputs)[~common], np.nan)
    return tests[known[:, common].sum(axis=1) >= _ENOUGH_INPUTS * common.sum()].assign(**rare)
