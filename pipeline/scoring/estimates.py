"""From feature rows to each test's estimate: which grader, whether it applies, what it says."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from cellgrade.models import conditions
from cellgrade.models.applicability import (
    is_of_type,
    likeliest_chemistry,
    needed_features,
    uncovered,
)
from cellgrade.models.grader import Grader
from cellgrade.models.life.forecast import measured_soh
from cellgrade.pipeline.graders import shipped_graders
from cellgrade.pipeline.inputs.kinds import OF_STANDARD_PULSES, PULSE
from cellgrade.pipeline.scoring import reasons
from cellgrade.readers.errors import CellgradeError
from cellgrade.readers.schema import PLACE, add_text
from cellgrade.readers.sheets.labels import is_dead

_KEPT = ["cell_id", "source", "nominal_ah", "chemistry", "problem", "hazard", "note"]
_ESTIMATES = ["soh", "scale", "novelty", "soc_pct"]
_ROWS_A_THREAD = 4000


def estimate_tests(
    table: pd.DataFrame, graders: Sequence[Grader], chosen: bool, life: bool = False
) -> pd.DataFrame:
    """One row a test, with its `model` and estimate, or else its `problem`.

    With `chosen` the one grader is the user's choice, and cells of another type are out of its
    distribution. Otherwise each test goes to the grader of its type. No estimate reads a label.

    A life grader's `soh` is its estimator's target, which only `grade_rows` can read. So it is
    refused unless the caller says `life`.
    """
    of_life = any(grader.manifest.life for grader in graders)
    if of_life and not life:
        raise CellgradeError("this grader estimates remaining life, not SOH: use it with `grade`")
    table = _with_nominal(table.reset_index(drop=True), graders[0] if chosen else None)
    tests = table[_KEPT].assign(model="", chemistry_estimate="", out_of_distribution="")
    tests[[*_ESTIMATES, "resistance_ohm"]] = np.nan
    tests["dead"] = is_dead(table)
    if of_life:
        tests["measured_soh"] = measured_soh(table)
    problem = tests["problem"].copy()
    place = table[PLACE].fillna(table["source"]) if PLACE in table else table["source"]
    unsized = (problem == "") & tests["nominal_ah"].isna()
    advice = ": nominal_ah is not given: add the column, or use --nominal-ah or --cells"
    problem = problem.mask(unsized, place + advice)
    for grader in graders:
        own_type = is_of_type(table, grader.manifest.cell_type)
        rows = (problem == "") & (tests["model"] == "") & (own_type | chosen)
        if not rows.any():
            continue
        tests.loc[rows, "model"] = grader.manifest.name
        own = table if rows.all() else table[rows]
        why = uncovered(own, grader)
        if (why != "").any():
            problem.update((place[own.index] + ": " + why)[why != ""])
            own = own[why == ""]
        if len(own):
            estimates = _in_threads(own, grader)
            estimates.loc[~own_type, "out_of_distribution"] = reasons.OTHER_TYPE
            tests.loc[own.index, estimates.columns] = estimates
    orphans = (problem == "") & (tests["model"] == "")
    if orphans.any():
        problem.update(place[orphans] + _no_grader(table[orphans], graders))
        if graders[0].manifest.kind == PULSE:
            tests.loc[orphans, "chemistry_estimate"] = likeliest_chemistry(
                table[orphans], shipped_graders()
            )
    return tests.assign(problem=problem)


def _with_nominal(table: pd.DataFrame, grader: Grader | None) -> pd.DataFrame:
    """A cycler file seldom states the nominal capacity. A pulse table has to."""
    absent = table["nominal_ah"].isna()
    if not absent.any():
        return table
    kind, sizes = (
        (grader.manifest.kind, grader.manifest.cell_type.nominal_ah) if grader else ("", ())
    )
    if "one_c_current_a" in table:
        taken, whence = table["one_c_current_a"].round(2), "from the current of the 1C pulse"
    elif sizes and kind not in OF_STANDARD_PULSES:
        taken = pd.Series(sizes[0], table.index)
        whence = "as for the grader's cells"
    else:
        return table
    note = taken.map(f"nominal capacity taken as {{:g}} Ah, {whence}".format).astype("str")
    return table.assign(
        nominal_ah=table["nominal_ah"].fillna(taken),
        note=add_text(table["note"], note.where(absent & taken.notna(), "")),
    )


def _in_threads(table: pd.DataFrame, grader: Grader) -> pd.DataFrame:
    if len(table) <= _ROWS_A_THREAD:
        return _estimate(table, grader)
    from threadpoolctl import threadpool_limits

    starts = range(0, len(table), _ROWS_A_THREAD)
    parts = (table.iloc[start : start + _ROWS_A_THREAD] for start in starts)
    with threadpool_limits(1), ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as threads:
        return pd.concat(threads.map(partial(_estimate, grader=grader), parts))


def _estimate(table: pd.DataFrame, grader: Grader) -> pd.DataFrame:
    estimator, needed = grader.estimator, needed_features(grader)
    resistance = table.reindex(columns=[grader.feature_set.resistance]).iloc[:, 0].astype(float)
    estimates, table = conditions.estimate(table, grader)
    estimates["resistance_ohm"] = resistance
    absent = table.reindex(columns=needed).isna()
    gaps = absent.any(axis=1)
    if gaps.any():
        estimates["scale"] = np.hypot(
            estimates["scale"], estimator.missing_input_error(table, needed)
        )
        names = absent[gaps].apply(lambda row: ", ".join(row.index[row]), axis=1)
        note = ("the interval allows for the lack of " + names).reindex(table.index, fill_value="")
        estimates["note"] = add_text(estimates["note"], note)
    if grader.manifest.kind == PULSE:
        # A type with a wide spread can take in another's cells. Their own grader knows them better.
        own = grader.manifest.cell_type.chemistry
        rivals = [g for g in shipped_graders() if g.manifest.cell_type.chemistry[0] not in own]
        chemistry = likeliest_chemistry(table, [grader, *rivals])
        estimates["chemistry_estimate"] = chemistry
        if len(own) == 1:
            foreign = ~chemistry.isin(["", *own]) & (
                estimates["out_of_distribution"] != conditions.TEMPERATURE
            )
            estimates.loc[foreign, "out_of_distribution"] = reasons.OTHER_CHEMISTRY
    return estimates


def _no_grader(table: pd.DataFrame, graders: Sequence[Grader]) -> pd.Series:
    known = ", ".join(str(grader.manifest.cell_type) for grader in graders)
    declared = (table["chemistry"] + " " + table["nominal_ah"].map("{:g} Ah".format)).str.strip()
    return (
        ": no shipped grader fits "
        + declared
        + f" cells (they cover {known}). Sort the lot with `cellgrade sort`, which needs no "
        "grader, or make one with `cellgrade train` and pass it as --model"
    )
