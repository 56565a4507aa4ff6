"""The `cycle` feature set: one charge, rest, discharge and rest, as in the notebook-cell paper."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from cellgrade.features.capacity import capacity_of, first_capacity, full_discharges
from cellgrade.features.curves.resample import gather, with_features
from cellgrade.features.cycle.measures import measure_cycle
from cellgrade.features.phases import (
    Phase,
    each_phase,
    find_phases,
    join_phases,
    segment,
    steady_samples,
)
from cellgrade.features.sampling import two_figures
from cellgrade.features.sets import FeatureSet, Options
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.schema import (
    CURRENT,
    STEP_TIME,
    TEMPERATURE,
    TIME,
    UNIX_TIME,
    VOLTAGE,
    Recording,
    Tests,
)

_DATES = {"x0_date": "manufactured", "x1_date": "characterised", "x12_date": "cycled"}
_SPANS = {"t0_years": ("x0_date", "x1_date"), "delta_t_years": ("x1_date", "x12_date")}


class CycleOptions(Options):
    #: One row for every full discharge in a file, instead of one for the first.
    every_cycle: bool = False


def _find(recording: Recording, options: CycleOptions) -> Tests:
    if recording.form == "steps":
        raise NoTestError("a step log has no voltage curve: cycle features need a time series")
    series, steps = segment(recording)
    phases = find_phases(steps)
    if phases.empty:
        raise NoTestError("no charge or discharge lasts more than a minute")
    chosen, full, note = _chosen_phases(series, phases, recording.facts, options.every_cycle)

    rows, signals = [], []
    nominal_ah = recording.facts.get("nominal_ah", np.nan)
    names = [name for name in (TIME, VOLTAGE, CURRENT, TEMPERATURE, STEP_TIME) if name in series]
    for number, phase in enumerate(chosen, start=1):
        cycle = series.iloc[_samples(steps, phases, phase)]
        signals.append({name: cycle[name].to_numpy(float) for name in names})
        signals[-1][TIME] = signals[-1][TIME] - signals[-1][TIME][0]
        steady = series[CURRENT].to_numpy(float)[steady_samples(steps, phase)]
        current_a = -np.median(steady) if phase.charge_ah < 0 and len(steady) else np.nan
        capacity_ah, _, taper = capacity_of(series, phases, phase) if full else (np.nan, 0, "")
        rows.append(
            {
                "capacity_ah": capacity_ah,
                "note": "; ".join(filter(None, (note, taper))),
                "cycle_number": number,
                "discharge_c_rate": two_figures(current_a / nominal_ah),
                "full_discharge": int(full),
                "charge_time_known": bool(recording.facts.get("charge_time_known", True)),
                **_dates(cycle, recording.facts),
            }
        )
    return gather(rows, signals)


def _chosen_phases(
    series: pd.DataFrame, phases: pd.DataFrame, facts: dict[str, Any], every_cycle: bool
) -> tuple[list[Phase], bool, str]:
    """The phases to describe, whether they are full discharges, and a note on the choice."""
    # Unless all are wanted, two are enough to know that there is more than one.
    full = list(islice(full_discharges(series, phases, facts), None if every_cycle else 2))
    if len(full) > 1 and not every_cycle:
        return full[:1], True, "of the file's full discharges, the first is described"
    if full:
        return full, True, ""

    sense = -1 if phases["charge_ah"].min() < 0 else 1  # a discharge, if there is one
    largest = max(each_phase(phases), key=lambda phase: sense * phase.charge_ah)
    if first_capacity(series, phases, facts):
        note = "rests divide the full discharge, so only its largest part is described"
    else:
        note = "no discharge runs from full to empty, so the file does not show the capacity"
    return [largest], False, note


def _samples(steps: pd.DataFrame, phases: pd.DataFrame, phase: Phase) -> slice:
    """A discharge with the whole charge before it, and the rests around them."""
    first, last, kinds = phase.first_step, phase.last_step, steps["kind"]
    # In a file without a discharge, the phase is itself the charge.
    charge = phases.iloc[: phase.position + 1 if phase.charge_ah > 0 else phase.position]
    if len(charge) and charge["charge_ah"].iloc[-1] > 0:
        first = charge["first_step"].iloc[-1]
        begin = join_phases(steps, charge)["first_step"].iloc[-1]
        # Charges with pulses between them set the levels of a pulse test, and are no one charge.
        if not (kinds.iloc[begin:first] == "pulse").any():
            first = begin
    if first > 0 and kinds.iloc[first - 1] == "rest":
        first -= 1
    if last + 1 < len(steps) and kinds.iloc[last + 1] == "rest":
        last += 1
    return slice(steps["first"].iloc[first], steps["last"].iloc[last] + 1)


def _dates(cycle: pd.DataFrame, facts: dict[str, Any]) -> dict[str, str]:
    dates = {name: pd.Timestamp(facts.get(fact)) for name, fact in _DATES.items()}
    if pd.isna(dates["x1_date"]) and UNIX_TIME in cycle:
        dates["x1_date"] = pd.to_datetime(cycle[UNIX_TIME].min(), unit="s", errors="coerce")
    return {name: "" if pd.isna(date) else f"{date:%Y-%m-%d}" for name, date in dates.items()}


def _describe(tests: Tests, options: CycleOptions) -> pd.DataFrame:
    given = tests.table.reset_index(drop=True)
    given = given.reindex(columns=[*_DATES, "full_discharge", "charge_time_known"])
    full, timed = given["full_discharge"] == 1, given["charge_time_known"] != 0
    cycles = tests.signals.groupby("test") if len(tests.signals) else ()
    values_of, reasons_of = {}, {}
    for test, cycle in cycles:
        measured = measure_cycle(cycle, full=full[test], charge_timed=timed[test])
        values_of[test], reasons_of[test] = measured
    values = pd.DataFrame.from_dict(values_of, "index")
    reasons = pd.DataFrame.from_dict(reasons_of, "index")
    values = values.reindex(given.index, columns=values.columns.union(list(_INPUTS), sort=False))
    reasons = reasons.reindex(given.index)
    dates = {name: pd.to_datetime(given[name], format="ISO8601") for name in _DATES}
    for name, (earlier, later) in _SPANS.items():
        years = (dates[later] - dates[earlier]).dt.days / 365.25
        values[name] = years.where(years >= 0)
        needs = f"needs the dates `{_DATES[earlier]}` and `{_DATES[later]}` in the cells file"
        reasons[name] = np.where(
            years < 0, f"`{_DATES[later]}` is before `{_DATES[earlier]}`", needs
        )
    return with_features(
        tests,
        {name: values[name].to_numpy(float) for name in values.columns},
        {name: reasons[name].fillna("").to_numpy(object) for name in reasons.columns},
    )


# Left out: what depends on the charge that a cell arrived with (x2, the efficiencies), and the wait
# for a test that has not happened yet (delta_t).
_INPUTS = (
    *("x3_v", "x4_v", "x5_v", "x6_ah_per_v", "x7_ah", "x8_wh", "x9_v", "x10_v", "x11_degc"),
    *("r0_ohm", "t0_years", "r_10s_ohm", "mean_discharge_v", "cv_time_s"),
    *("ic_peak_v", "ic_peak_ah_per_v", "ic_peak_area_ah"),
    *(
        f"after_{step}_{seconds}s_v"
        for step in ("charge", "discharge")
        for seconds in (10, 60, 300)
    ),
    *("relaxation_charge_v", "recovery_early_v", "recovery_late_v"),
    *(f"discharge_{low}_{low + 100}mv_ah" for low in range(3100, 4000, 100)),
)

FEATURES = FeatureSet(
    find=_find,
    describe=_describe,
    inputs=_INPUTS,
    published=("x5_v", "x7_ah", "x10_v"),
    protocol=("discharge_c_rate", "full_discharge"),
    resistance="r_10s_ohm",
    curve=(
        *("after_charge_10s_v", "after_charge_60s_v", "after_charge_300s_v", "x3_v"),
        *("mean_discharge_v", "after_discharge_10s_v", "after_discharge_60s_v"),
        *("after_discharge_300s_v", "x10_v"),
    ),
    options=CycleOptions,
)
