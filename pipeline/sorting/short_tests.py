"""A lot's files as rows of tests: each file in the kind of test that it holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cellgrade.features.sets import Learned
from cellgrade.features.two_step.pairing import UNPAIRED
from cellgrade.models.estimator import feature_matrix
from cellgrade.models.grader import Grader
from cellgrade.pipeline.inputs.batch import Batch, Progress
from cellgrade.pipeline.inputs.detection import other_kinds
from cellgrade.pipeline.inputs.kinds import ANY_PULSE, EIS, LOAD_STEP, PULSE, TABLE, options_for
from cellgrade.pipeline.sorting.capacity_tests import with_capacity_tests
from cellgrade.pipeline.sorting.series import model_columns
from cellgrade.readers.own_table.own_rows import UNMEASURED
from cellgrade.readers.own_table.own_sheets import is_our_output
from cellgrade.readers.schema import PLACE, add_text, complete
from cellgrade.readers.sheets.faults import listed
from cellgrade.readers.sheets.ids import KnownIds

#: Of a cell's several kinds of test, it is sorted by the first of these.
_PREFERRED = (PULSE, ANY_PULSE, EIS, LOAD_STEP, TABLE)


def read_tests(
    batch: Batch,
    kind: str | None,
    grader: Grader | None,
    progress: Progress | None,
    picked: Sequence[str] | None,
) -> pd.DataFrame:
    """Feature rows with their `kind`, `PLACE` and `resistance_ohm`, and any capacity tests.

    `usable` marks the short tests to learn from. `readable` is false for a faulty file or row.
    """
    tests = _read(batch, kind or PULSE, grader, progress, picked)
    kinds = other_kinds(tests, batch)
    if kind is None and kinds:
        tests = _with_other_kinds(tests, kinds, batch, grader, progress)
    tests = _without_outputs(with_capacity_tests(tests, batch), batch)
    if kind and (others := {name: other for name, other in kinds.items() if other != kind}):
        advice = tests["source"].map(others).map("it can be read with --kind {}".format, "ignore")
        is_faulty = tests["problem"] != ""
        tests["problem"] = add_text(
            tests["problem"], advice.astype("str"), advice.notna() & is_faulty
        )
    if UNMEASURED in tests:  # its pack or its capacity may tell enough
        unmeasured = tests[UNMEASURED].eq(True)
        tests.loc[unmeasured, ["problem", "readable"]] = ["", True]
    return _with_matched_ids(tests, batch.warnings)


def _read(
    batch: Batch,
    kind: str,
    grader: Grader | None,
    progress: Progress | None,
    picked: Sequence[str] | None = None,
) -> pd.DataFrame:
    options, safety = options_for(kind, picked), grader.manifest.safety if grader else None
    learned = isinstance(options, Learned)  # from the lot itself, which the grader may not fit
    if grader and grader.manifest.kind == kind and not learned:
        options = grader.feature_options
    tables = batch.tables(kind, options, safety, progress=progress, check_cells=False)
    tests = complete(pd.concat(tables)).copy()
    columns = model_columns(kind, tests)
    measures = learned | np.isfinite(feature_matrix(tests, list(columns.inputs))).any(axis=1)
    # A cell that was not given its second step is sorted by its one test.
    is_single = tests.reindex(columns=[UNPAIRED])[UNPAIRED].eq(True)
    tests.loc[is_single, "problem"] = ""
    return tests.assign(
        kind=np.where(is_single, PULSE, kind),
        usable=(tests["problem"] == "") & measures,
        resistance_ohm=tests.reindex(columns=[columns.resistance]).iloc[:, 0].astype(float),
    )


def _with_other_kinds(
    tests: pd.DataFrame,
    kinds: dict[str, str],
    batch: Batch,
    grader: Grader | None,
    progress: Progress | None,
) -> pd.DataFrame:
    """The rows, with those of each source in `kinds` replaced by its tests of that kind."""
    parts = [tests[~tests["source"].isin(kinds)]]
    # A frame is named by its place among the inputs, so with one, all are read again.
    is_framed = len(batch.files) < len(batch.inputs)
    for kind in set(kinds.values()):
        sources = {source for source, own in kinds.items() if own == kind}
        files = batch.inputs if is_framed else [f for f in batch.files if str(f) in sources]
        again = _read(replace(batch, inputs=list(files)), kind, grader, progress)
        parts.append(again[again["source"].isin(sources)])
    order = {source: at for at, source in enumerate(tests["source"].unique())}
    tests = pd.concat(parts).sort_values(
        "source", key=lambda names: names.map(order), kind="stable", ignore_index=True
    )
    rank = tests["kind"].map(_PREFERRED.index).where(tests["usable"])
    is_preferred = rank == rank.groupby(tests["cell_id"]).transform("min")
    return tests.assign(usable=is_preferred)


def _without_outputs(tests: pd.DataFrame, batch: Batch) -> pd.DataFrame:
    """Grades and lists of packs that lie among the inputs are no cells."""
    unread = set(tests["source"][~tests["readable"] & tests.reindex(columns=[PLACE])[PLACE].isna()])
    outputs = [source for source, path in batch.each_path(unread) if is_our_output(path)]
    others = tests[~tests["source"].isin(outputs)]
    if not outputs or others.empty:
        return tests
    batch.warnings.append(f"passed over, as outputs of cellgrade: {listed(outputs)}")
    return others.reset_index(drop=True)


def _with_matched_ids(tests: pd.DataFrame, warnings: list[str]) -> pd.DataFrame:
    """A capacity that is given without a short test belongs to the cell whose id it mistypes."""
    is_listed = tests.reindex(columns=[PLACE])[PLACE].notna()
    with_tests = tests["source"].isin(tests["source"][tests["usable"]])
    known = KnownIds(tests["cell_id"][with_tests])
    others = tests[~with_tests & (tests["readable"] | is_listed)]
    meant = {name: known.meant_by(name) for name in others["cell_id"] if name not in known}
    respelt = {name: ids[0] for name, ids in meant.items() if len(ids) == 1}
    if respelt:
        pairs = (f"{name!r} as {own!r}" for name, own in respelt.items())
        warnings.append(f"ids beside the short tests are read so: {listed(pairs)}")
    return tests.assign(cell_id=tests["cell_id"].replace(respelt))
