"""From the estimates of tests to those of cells."""

from __future__ import annotations

import pandas as pd

from cellgrade.models.applicability import SAME_SIZE
from cellgrade.models.decisions import combine_tests
from cellgrade.pipeline.outputs.terminal import counted
from cellgrade.pipeline.scoring.reasons import OTHER_TYPE
from cellgrade.readers.schema import add_text
from cellgrade.readers.sheets.faults import listed

_MOST_LISTED = 4


def _listed(texts: pd.Series, key: pd.Series, between: str = "; ") -> pd.Series:
    """The distinct remarks of each key, joined; keys without any are absent."""
    pairs = pd.DataFrame({"key": key, "text": texts})[texts != ""].drop_duplicates()
    if pairs["text"].str.contains("; ").any():
        pairs = pairs.assign(text=pairs["text"].str.split("; ")).explode("text").drop_duplicates()
    several = pairs["key"].duplicated(keep=False)
    joined = pairs[several].groupby("key")["text"].agg(listed, _MOST_LISTED, between)
    return pd.concat([pairs[~several].set_index("key")["text"], joined]).astype("str")


def set_aside(tests: pd.DataFrame, unused: pd.Series, key: pd.Series) -> pd.DataFrame:
    """Drop the `unused` rows, and tell of them and their hazards on the other rows of their key."""
    if not unused.any():
        return tests
    gone, kept = tests[unused], tests[~unused]
    # Where the key is the file, its name need not be repeated.
    causes = [p.removeprefix(f"{k}: ") for p, k in zip(gone["problem"], key[unused], strict=True)]
    # Tests at nine other pulse widths make one remark, and not nine.
    shortened = pd.Series(causes, gone.index).str.replace(
        r" is [\d.]+, and the grader covers ", " is not ", regex=True
    )
    counts = key[unused].value_counts().map(lambda count: counted(count, "test"))
    notes = "left out " + counts + " (" + _listed(shortened, key[unused], " / ") + ")"
    hazards = key[~unused].map(_listed(gone["hazard"], key[unused])).astype("str").fillna("")
    return kept.assign(
        note=add_text(key[~unused].map(notes).astype("str").fillna(""), kept["note"]),
        hazard=kept["hazard"].mask(kept["hazard"] == "", hazards),
    )


def _cell_numbers(tests: pd.DataFrame) -> pd.Series:
    """The same id under two clearly different nominal capacities is two cells."""
    name = pd.Series(tests["cell_id"].factorize()[0])
    name = name.mask(tests["cell_id"] == "", -1 - tests.index.to_series())  # each stands alone
    nominal = tests["nominal_ah"]
    is_other_size = (nominal / nominal.groupby(name).transform("first") - 1).abs() > SAME_SIZE
    keys = pd.DataFrame({"name": name, "size": nominal.where(is_other_size)})
    return keys.groupby(["name", "size"], sort=False, dropna=False).ngroup()


def _commonest_chemistry(tests: pd.DataFrame, cell: pd.Series) -> pd.Series:
    """By cell, of the tests that show one."""
    votes = tests["chemistry_estimate"].groupby(cell).value_counts().reset_index(level=1)
    by_count = votes.loc[votes["chemistry_estimate"] != "", "chemistry_estimate"]
    return by_count[~by_count.index.duplicated()]


def _combined(tests: pd.DataFrame, cell: pd.Series) -> pd.DataFrame:
    """By cell, the estimate from its usable tests, with a `note` on how they were combined."""
    combined = combine_tests(tests, cell)
    unused = combined.pop("unknown_tests").where(combined["out_of_distribution"] == "", 0)
    counts = unused.astype("str") + " of " + combined.pop("tests").astype("str")
    note = (counts + " tests not used: unlike the training tests").where(unused > 0, "")
    disagreement = "its tests disagree: check that the id is one cell's"
    combined["note"] = add_text(note, disagreement, combined.pop("disagree"))
    combined["resistance_ohm"] = tests["resistance_ohm"].groupby(cell).median()
    chemistry = _commonest_chemistry(tests, cell)
    combined["chemistry_estimate"] = chemistry.reindex(combined.index, fill_value="")
    if "measured_soh" in tests:  # of a cell's capacity tests, the least is the safe one
        combined["measured_soh"] = tests["measured_soh"].groupby(cell).min()
    is_other_type = (tests["out_of_distribution"] == OTHER_TYPE).groupby(cell).any()
    combined.loc[is_other_type, "out_of_distribution"] = OTHER_TYPE
    return combined


def by_cell(tests: pd.DataFrame) -> pd.DataFrame:
    """One row a cell, in order of first appearance. Its index is that of its first usable test."""
    tests = tests.reset_index(drop=True)
    cell, usable = _cell_numbers(tests), tests["problem"] == ""
    if "dead" in tests and tests["dead"].any():
        tests["dead"] = tests["dead"].groupby(cell).transform("any")
    tests = set_aside(tests, ~usable & usable.groupby(cell).transform("any"), cell)
    cell = cell[tests.index]

    # A cell starts as its first test. Only one with several tests needs more.
    cells = tests.assign(row=tests.index).set_axis(cell)[~cell.duplicated().to_numpy()].sort_index()
    repeated = cell.duplicated(keep=False)
    tests, cell = tests[repeated], cell[repeated]
    for column in ("source", "problem", "hazard", "note"):
        texts = _listed(tests[column], cell)
        cells.loc[texts.index, column] = texts
    usable = tests["problem"] == ""
    if usable.any():
        combined = _combined(tests[usable], cell[usable])
        combined["note"] = add_text(cells.loc[combined.index, "note"], combined["note"])
        cells.loc[combined.index, combined.columns] = combined
    return cells.set_index("row").rename_axis(None)
