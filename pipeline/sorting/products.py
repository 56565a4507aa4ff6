"""Which product each test is of: its make and model, its chemistry and its size."""

from __future__ import annotations

import pandas as pd

from cellgrade.models.applicability import SAME_SIZE
from cellgrade.pipeline.sorting.series import commonest_near
from cellgrade.readers.schema import add_text
from cellgrade.readers.sheets.faults import listed
from cellgrade.readers.sheets.product_names import one_spelling


def with_products(
    tests: pd.DataFrame, stated_ah: float | None, warnings: list[str]
) -> pd.DataFrame:
    """The tests with `product` as a full name. A file that says less has the facts of its cell.

    `stated_ah` is the nominal capacity that the user gave for the whole lot.
    """
    ids = tests["cell_id"]
    make = one_spelling(tests.reindex(columns=["product"])["product"]).replace("", None)
    make = make.fillna(make.groupby(ids).transform("first")).astype("str").fillna("")
    nominal, note = _nominal(tests)
    size = nominal.groupby(make).transform(commonest_near, SAME_SIZE)
    chemistry = _chemistry(tests, make, size.fillna(0))

    name = (make + " " + chemistry).str.strip() + size.map(" {:g} Ah".format).astype("str")
    product = name.str.strip().where(size.notna(), "")
    makes = sorted(set(make[nominal == stated_ah]) - {""})
    if len(makes) > 1:
        warnings.append(
            f"--nominal-ah {stated_ah:g} is taken for {len(makes)} products ({listed(makes, 5)}). "
            "If their sizes differ, give each its own in a column headed nominal_ah"
        )
    return tests.assign(nominal_ah=nominal, chemistry=chemistry, product=product, note=note)


def _chemistry(tests: pd.DataFrame, make: pd.Series, size: pd.Series) -> pd.Series:
    """Where a test states none, that of its cell; or that of its make and size, if they agree."""
    chemistry = tests["chemistry"].str.upper().replace("", None)
    chemistry = chemistry.fillna(chemistry.groupby([tests["cell_id"], size]).transform("first"))
    alike = chemistry.groupby([make, size])
    agreed = alike.transform("first").where(alike.transform("nunique") == 1)
    return chemistry.fillna(agreed).astype("str").fillna("")


def _nominal(tests: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each test's nominal capacity, and its note, which says so if that had to be inferred."""
    ids, note = tests["cell_id"], tests["note"]
    nominal = tests["nominal_ah"].fillna(tests["nominal_ah"].groupby(ids).transform("first"))
    if "one_c_current_a" not in tests or nominal.notna().all():
        return nominal, note
    current = tests["one_c_current_a"].round(2).groupby(ids).transform("first")
    current = commonest_near(nominal.fillna(current), SAME_SIZE)
    said = current.map("nominal capacity taken as {:g} Ah, from the 1C pulse".format)
    taken = nominal.isna() & current.notna()
    return nominal.fillna(current), add_text(note, said.astype("str"), taken)
