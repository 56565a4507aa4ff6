"""Which rows a grader may learn from, and which tests it covers afterwards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.pulse import FEATURES as PULSE
from cellgrade.features.pulse.bench import STANDARD_WIDTH_S
from cellgrade.features.sets import FeatureSet, Learned, Options
from cellgrade.models.estimator import Estimator, feature_matrix
from cellgrade.models.grader import CellType, Grader
from cellgrade.models.life.forecast import CAPACITY
from cellgrade.readers.sheets.labels import DEAD_SOH, MAX_SOH

_SAME_PROTOCOL = 0.08  # relative
#: Nominal capacities this near are one size: a measured 1C current is within it; 25 and 26 Ah not.
SAME_SIZE = 0.02
_MOST_MISSING = 1 / 3  # of a grader's features
_LEAST_MEASURED = 0.25  # of the inputs, for a row to be learned from
_MOST_LISTED = 8
_LABELS = (DEAD_SOH, MAX_SOH)


def _near(values: pd.Series, known: tuple[float, ...], tolerance: float) -> pd.Series:
    close = [(values - one).abs() <= tolerance * abs(one) for one in known]
    return pd.concat(close, axis=1).any(axis=1) if close else pd.Series(True, values.index)


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    return table[name].astype(float) if name in table else pd.Series(np.nan, table.index)


def unfit_for_training(
    table: pd.DataFrame,
    inputs: tuple[str, ...],
    target: str,
    width_s: float | None = None,
    with_hazards: bool = False,
) -> pd.Series:
    """Why each row cannot be learned from; empty where it can.

    A grader has one pulse width: `width_s`, or else the standard one, or else the commonest.
    A cell whose cycling `stopped_early` needs no label: it stays, to be judged as a failure.
    """
    label, why = _column(table, target), table["problem"]
    known = np.isfinite(feature_matrix(table, list(inputs))).sum(axis=1)
    measured = known >= _LEAST_MEASURED * len(inputs)
    unsafe = (table["hazard"] != "") & (not with_hazards)
    needs_label = _column(table, "stopped_early") != 1
    unlabelled = needs_label & label.isna()
    implausible = needs_label & ~label.between(*_LABELS)
    reasons = {
        "a safety sign: its label says nothing about sound cells": unsafe,
        "not the test that this kind of grader reads": ~measured,
        "no label: give soh or capacity_ah, with nominal_ah": unlabelled,
        f"the label is not an SOH between {_LABELS[0]} and {_LABELS[1]}": implausible,
    }
    for reason, rows in reasons.items():
        why = why.mask((why == "") & rows, reason)
    widths = _column(table, "pulse_width_s")
    if len(usable := widths[why == ""].dropna()):
        standard = (usable == STANDARD_WIDTH_S).any()
        width_s = width_s or (STANDARD_WIDTH_S if standard else usable.mode()[0])
        other = ~_near(widths, (width_s,), _SAME_PROTOCOL)
        why = why.mask((why == "") & other, f"the pulse width is not {width_s:g} s")
    return why


def learn_test(
    table: pd.DataFrame,
    features: FeatureSet,
    options: Options,
    target: str,
    width_s: float | None = None,
    with_hazards: bool = False,
) -> tuple[FeatureSet, Options, pd.Series]:
    """The inputs and options of the commonest test, and why each row cannot be learned from."""
    why = unfit_for_training(table, features.inputs, target, width_s, with_hazards)
    if isinstance(options, Learned) and (why == "").any():
        options = learned = options.learn(table[why == ""])
        why.update(learned.differences(table[why == ""]))
        features = features.learned_from(table[why == ""], options)
    return features, options, why


def with_groups(table: pd.DataFrame) -> pd.DataFrame:
    """Every row in a group, and every cell in just one: groups that share a cell are merged."""
    from scipy.sparse import coo_array, csgraph

    stated = table["group"].mask(table["group"] == "")
    of_cell = stated.groupby(table["cell_id"]).transform("first")
    names = stated.fillna(of_cell).fillna(table["cell_id"])
    # A graph whose nodes are the groups and then the cells, and in which each row is an edge.
    (group, groups), (cell, cells) = names.factorize(), table["cell_id"].factorize()
    nodes = len(groups) + len(cells)
    edges = coo_array((np.ones(len(table)), (group, len(groups) + cell)), (nodes, nodes))
    joined = csgraph.connected_components(edges, directed=False)[1][group]
    return table.assign(group=names.groupby(joined).transform("min"))


def scope(table: pd.DataFrame, features: FeatureSet, estimator: Estimator) -> dict[str, Any]:
    """The manifest's account of the cells and tests in a training table."""

    def distinct(name: str) -> tuple[float, ...]:
        return tuple(sorted({float(f"{value:.3g}") for value in _column(table, name).dropna()}))

    gaps = ~np.isfinite(feature_matrix(table, estimator.inputs)).all(axis=0)
    chemistry = tuple(sorted(set(table["chemistry"].str.upper()) - {""}))
    return {
        "cell_type": CellType(chemistry=chemistry, nominal_ah=distinct("nominal_ah")),
        "protocol": {name: distinct(name) for name in features.protocol},
        "sample_delay_s": float(_column(table, "sample_delay_s").fillna(0).median())
        if features is PULSE
        else None,
        "ranges": features.covered_ranges(table) if features.covered_ranges else {},
        "features": tuple(estimator.inputs),
        "optional_features": tuple(np.array(estimator.inputs)[gaps].tolist()),
    }


def is_of_type(table: pd.DataFrame, cell_type: CellType) -> pd.Series:
    """Whether what each row declares agrees with the type."""
    chemistry = table["chemistry"].str.upper().isin(["", *cell_type.chemistry])
    size = _near(table["nominal_ah"], cell_type.nominal_ah, SAME_SIZE)
    return size & (chemistry | (not cell_type.chemistry))


def needed_features(grader: Grader) -> list[str]:
    return [f for f in grader.manifest.features if f not in grader.manifest.optional_features]


def uncovered(table: pd.DataFrame, grader: Grader) -> pd.Series:
    """Why the grader cannot read each test; empty where it can."""
    why = pd.Series("", table.index, dtype="str")
    needed = needed_features(grader) or list(grader.manifest.features)
    lacking = np.isnan(feature_matrix(table, needed)).mean(axis=1) > _MOST_MISSING
    if lacking.any():
        cause = table["missing"].fillna("") if "missing" in table else why
        if grader.manifest.kind == "pulse":
            cause = why + (
                "not the standard pulse sequence (u1 to u21). `cellgrade sort` and "
                "`cellgrade train` learn any other"
            )
        why = why.mask(
            lacking, cause.mask(cause == "", "too few of its features could be measured")
        )
    if isinstance(options := grader.feature_options, Learned):
        differences = options.differences(table)
        why = differences.mask(differences == "", why)
    if grader.manifest.life:
        unmeasured = (why == "") & ~(_column(table, CAPACITY) > 0)
        why = why.mask(unmeasured, "a life needs the capacity, from a full discharge")
    for name, known in grader.manifest.protocol.items():
        values = _column(table, name)
        other = ~_near(values, known, _SAME_PROTOCOL) & ~lacking
        if other.any():
            covered = ", ".join(f"{one:g}" for one in known[:_MOST_LISTED])
            if len(known) > _MOST_LISTED:
                covered += ", ..."
            found = values[other].map("{:.3g}".format).replace("nan", "unknown")
            why[other] = f"{name} is " + found + f", and the grader covers {covered}"
    return why


def likeliest_chemistry(table: pd.DataFrame, graders: Sequence[Grader]) -> pd.Series:
    """Of the graders to which a pulse test is familiar, the chemistry of the one it fits best.

    Likelihoods over other inputs cannot be compared, so the first grader keeps what it knows
    against any that has those.
    """
    # Each array has a row for each grader, and a column for each test.
    is_known = np.array([grader.estimator.novelty(table) <= 1 for grader in graders])
    main_inputs = [one.estimator.inputs[: one.estimator.preprocessing.main] for one in graders]
    has_other_inputs = [inputs != main_inputs[0] for inputs in main_inputs]
    is_known[has_other_inputs] &= ~is_known[0]

    log_likelihood = np.where(is_known, 0.0, -np.inf)
    is_contested = is_known.sum(axis=0) > 1  # only these are worth working out
    for grader, knows, own in zip(graders, is_known, log_likelihood, strict=True):
        if (knows & is_contested).any():
            own[knows & is_contested] = grader.estimator.likelihood(table[knows & is_contested])
        if knows.any():
            own[(uncovered(table, grader) != "").to_numpy()] = -np.inf

    stated = (grader.manifest.cell_type.chemistry for grader in graders)
    names = pd.array([each[0] if len(each) == 1 else "" for each in stated], dtype="str")
    best = pd.Series(names.take(log_likelihood.argmax(axis=0)), table.index)
    return best.where(np.isfinite(log_likelihood.max(axis=0)), "")
