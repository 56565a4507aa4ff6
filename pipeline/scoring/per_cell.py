"""From the estimates of tests to those of cells."""

from __future__ import annotations

import pandas as pd

from cellgrade.models.applicability import SAME_SIZE
from cellgrade.models.decisions import combine_tests
from cellgrade.pipeline.scoring.reasons import OTHER_TYPE
from cellgrade.readers.schema import add_text

_MOST_LISTED = 4


def _listed(texts: pd.Series, key: pd.Series, between: str = "; ") -> pd.Series:
    """The distinct remarks of each key, joined; keys without any are absent."""
    pairs = pd.DataFrame({"key": key, "text": texts})[texts != ""].drop_duplicates()
    if pairs["text"].str.contains("; ").any():
        pairs = pairs.assign(text=pairs["text"].str.split("; ")).explode("text").drop_duplicates()
    several = pairs["key"].duplicated(keep=False)

    def join(own: pd.Series) -> str:
        more = len(own) - _MOST_LISTED
        return between.join([*own.iloc[:_MOST_LISTED], *([f"and {more} more"] * (more > 0))])

    joined = pairs[several].groupby("key")["text"].agg(join)
    return pd.concat([pairs[~several].set_index("key")["text"], joined]).astype("str")


def set_aside(tests: pd.DataFrame, unused: pd.Series, key: pd.Series) -> pd.DataFrame:
    """Drop the `unused` rows, and tell of them and their hazards on the other rows of their key."""
    if not unused.any():
        return tests
    gone, kept = tests[unused], tests[~unused]
    causes = pd.Series(  # where the key is the file, its name need not be repeated
        [p.removeprefix(f"{k}: ") for p, k in zip(gone["problem"], key[unused], strict=True)],
        gone.index,
    ).str.replace(r" is [\d.]+, and the grader covers ", " is not ", regex=True)
    counts = key[unused].value_counts().map(lambda n: f"left out {n} test{'s' * (n > 1)} (")
    notes = counts + _listed(causes, key[unused], " / ") + ")"
    hazards = key[~unused].map(_listed(gone["hazard"], key[unused])).astype("str").fillna("")
    return kept.assign(
        note=add_text(key[~unused].map(notes).astype("str").fillna(""), kept["note"]),
        hazard=kept["hazard"].mask(kept["hazard"] == "", hazards),
    )


def by_cell(tests: pd.DataFrame) -> pd.DataFrame:
    """One row a cell, in order of first appearance. Its index is that of its first usable test.

    The same id under two clearly different nominal capacities is two cells.
    """
    tests = tests.reset_index(drop=True)
    usable = tests["problem"] == ""
    name = pd.Series(tests["cell_id"].factorize()[0])
    name = name.mask(tests["cell_id"] == "", -1 - tests.index.to_series())  # each stands alone
    nominal = tests["nominal_ah"]
    size = nominal.where((nominal / nominal.groupby(name).transform("first") - 1).abs() > SAME_SIZE)
    cell = (
        pd.DataFrame({"name": name, "size": size})
        .groupby(["name", "size"], sort=False, dropna=False)
        .ngroup()
    )
    if "dead" in tests and tests["dead"].any():
        tests["dead"] = tests["dead"].groupby(cell).transform("any")
    tests = set_aside(tests, ~usable & usable.groupby(cell).transform("any"), cell)
    cell = cell[tests.index]
    cells = tests.assign(row=tests.index).set_axis(cell)[~cell.duplicated().to_numpy()].sort_index()
    repeated = cell.duplicated(keep=False)
    tests, cell = tests[repeated], cell[repeated]
    for column in ("source", "problem", "hazard", "note"):
        listed = _listed(tests[column], cell)
        cells.loc[listed.index, column] = listed
    usable = tests["problem"] == ""
    if usable.any():
        tests, cell = tests[usable], cell[usable]
        combined = combine_tests(tests, cell)
        votes = tests["chemistry_estimate"].groupby(cell).value_counts().reset_index(level=1)
        votes = votes[votes["chemistry_estimate"] != ""]["chemistry_estimate"]
        unknown = combined.pop("unknown_tests").where(combined["out_of_distribution"] == "", 0)
        note = unknown.astype("str") + " of " + combined.pop("tests").astype("str")
        note = (note + " tests not used: unlike the training tests").where(unknown > 0, "")
        disagree = pd.Series("its tests disagree: check that the id is one cell's", note.index)
        note = add_text(note, disagree.where(combined.pop("disagree"), ""))
        combined = combined.assign(
            resistance_ohm=tests["resistance_ohm"].groupby(cell).median(),
            chemistry_estimate=votes[~votes.index.duplicated()].reindex(
                combined.index, fill_value=""
            ),
            note=add_text(cells.loc[combined.index, "note"], note),
        )
        if "measured_soh" in tests:  # of a cell's capacity tests, the least is the safe one
            combined["measured_soh"] = tests["measured_soh"].groupby(cell).min()
        declared = (tests["out_of_distribution"] == OTHER_TYPE).groupby(cell).any()
        combined.loc[declared, "out_of_distribution"] = OTHER_TYPE
        cells.loc[combined.index, combined.columns] = combined
    return cells.set_index("row").rename_axis(None)
