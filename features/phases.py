"""Whole charges and discharges, alike in a time series and in a step log."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cellgrade.features.chemistry import family_of
from cellgrade.features.sampling import LOST, Floats, channels, probe_readings
from cellgrade.features.steps import LONGEST_PULSE_S, find_steps
from cellgrade.readers.errors import NoTestError
from cellgrade.readers.glitches import stray_samples
from cellgrade.readers.glitches.contacts import LOWEST_WORKING_V, lost_readings, mend_contacts
from cellgrade.readers.schema import (
    CURRENT,
    LONGEST_SILENCE_S,
    STEP_COLUMNS,
    TEMPERATURE,
    TIME,
    VOLTAGE,
    Recording,
    temperature_columns,
)

#: A rest up to this long, ten minutes and a margin for sampling, leaves a cell much as it was.
SHORT_REST_S = 630.0
#: A cell that goes back so far in a long break has been cycled while the log was off.
_UNSEEN_V = 0.4
_PAUSE_S = 60.0  # a rest this short interrupts a charge or discharge without ending it
_LOWEST_WORKING_TITANATE_V = 1.5  # in place of `LOWEST_WORKING_V`
#: A row of a step log is a rest if its current is at most this share of the log's highest.
_LOGGED_REST = 0.001
#: It held a constant voltage if its current ends under this share of where it began.
_LOGGED_TAPER = 0.9
#: A step is at its phase's main current if it is within this share of it.
_SAME_CURRENT = 0.1

_Segments = tuple[pd.DataFrame, pd.DataFrame, tuple[str, ...]]


class Phase(NamedTuple):
    """A row of `find_phases`, and its position there."""

    position: int
    first_step: int
    last_step: int
    first: int
    last: int
    start_s: float
    duration_s: float
    charge_ah: float
    end_voltage_v: float


@dataclass(frozen=True, kw_only=True)
class _Segmented(Recording):
    series: pd.DataFrame
    steps: pd.DataFrame


def segment_once(recording: Recording) -> Recording:
    """The recording with the work of `segment` done, and a note of any sample that it set aside."""
    if recording.form == "spectrum" or recording.data.empty or isinstance(recording, _Segmented):
        return recording
    series, steps, found = _segment(recording)
    notes = (*recording.notes, *found)
    return _Segmented(
        recording.form, recording.data, recording.facts, notes, series=series, steps=steps
    )


def segment(recording: Recording) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A recording's samples, without glitches, and its steps.

    A step log has two samples a row: its start and end. `TEMPERATURE` is the first working probe.
    """
    if isinstance(recording, _Segmented):
        return recording.series, recording.steps
    if recording.form == "spectrum":
        raise NoTestError("this is an impedance spectrum, with no steps of current")
    if recording.data.empty:
        raise NoTestError("the file holds no measurements")
    return _segment(recording)[:2]


def _segment(recording: Recording) -> _Segments:
    """Samples, steps, and notes on the glitches."""
    titanate = family_of(recording.facts) == "titanate"
    working_v = _LOWEST_WORKING_TITANATE_V if titanate else LOWEST_WORKING_V
    data = _with_working_probe(recording.data)
    if recording.form == "steps":
        return _segment_log(data.dropna(subset=["duration_s", "start_voltage_v"]), working_v)
    data, notes = mend_contacts(data, working_v=working_v)
    stray = stray_samples(*channels(data))
    series = data[~stray].reset_index(drop=True) if stray.any() else data
    return series, find_steps(series), (*notes, *_stray_note(data[TIME].to_numpy(float)[stray]))


def _stray_note(times_s: Floats) -> tuple[str, ...]:
    if not len(times_s):
        return ()
    more = f", and {len(times_s) - 1} more like it" if len(times_s) > 1 else ""
    return (f"a stray sample at {times_s[0]:.10g} s was not used{more}",)


def _with_working_probe(data: pd.DataFrame) -> pd.DataFrame:
    probes = temperature_columns(data)
    if probes in ([], [TEMPERATURE]):
        return data
    working = (name for name in probes if len(probe_readings(data[name].to_numpy(float))))
    return data.assign(**{TEMPERATURE: data[next(working, probes[0])]})


def _segment_log(log: pd.DataFrame, working_v: float) -> _Segments:
    if log.empty:
        raise NoTestError("every step of the log is blank")
    duration, start_v, end_v, start_a, end_a, charge = log[list(STEP_COLUMNS)].to_numpy(float).T
    end_s = np.cumsum(duration)
    start_s = np.append(0, end_s[:-1])
    pairs = {TIME: (start_s, end_s), VOLTAGE: (start_v, end_v), CURRENT: (start_a, end_a)}
    series = pd.DataFrame({name: np.column_stack(pair).ravel() for name, pair in pairs.items()})
    for probe in temperature_columns(log):
        series[probe] = np.repeat(log[probe].to_numpy(float), 2)
    time, voltage, current = channels(series)
    lost = lost_readings(time, voltage, current, working_v)
    if lost.any():
        voltage = _with_stand_ins(voltage, lost)
        series = series.assign(**{VOLTAGE: voltage, LOST: lost})
        start_v, end_v = voltage[::2], voltage[1::2]
    size = np.nan_to_num(np.fmax(np.abs(start_a), np.abs(end_a)))
    resting = size <= _LOGGED_REST * size.max()
    tapered = np.abs(end_a) < _LOGGED_TAPER * np.abs(start_a)
    kind = np.select(
        [resting, duration <= LONGEST_PULSE_S, tapered],
        ["rest", "pulse", "constant_voltage"],
        "constant_current",
    )
    first = np.flatnonzero(~(resting & np.append(False, resting[:-1])))  # rests in a row are one
    last = np.append(first[1:], len(log)) - 1
    steps = {
        "kind": kind[first],
        "first": 2 * first,
        "last": 2 * last + 1,
        "start_s": start_s[first],
        "duration_s": np.add.reduceat(duration, first),
        "start_voltage_v": start_v[first],
        "end_voltage_v": end_v[last],
        "start_current_a": start_a[first],
        "end_current_a": end_a[last],
        "charge_ah": np.nan_to_num(charge[first]),
    }
    return series, pd.DataFrame(steps), _stray_note(time[lost])


def _with_stand_ins(voltage: Floats, lost: NDArray[np.bool_]) -> Floats:
    """A step log's voltages, with each lost one replaced, since a row cannot be left out.

    The reading across the switch, taken at the same moment, stands in. At either end of the log
    there is none, and the row's other reading is used.
    """
    at = np.flatnonzero(lost)
    ends_row = at % 2 == 1
    across_switch = np.where(ends_row, at + 1, at - 1)
    same_row = np.where(ends_row, at - 1, at + 1)
    outside = (across_switch < 0) | (across_switch == len(lost))
    mended = voltage.copy()
    mended[at] = voltage[np.where(outside, same_row, across_switch)]
    return mended


def step_currents(steps: pd.DataFrame) -> Floats:
    """Each step's set current: the larger of its first and last reading, and 0 at rest."""
    start, end = steps["start_current_a"].to_numpy(float), steps["end_current_a"].to_numpy(float)
    return np.where(steps["kind"] == "rest", 0.0, np.where(np.abs(start) > np.abs(end), start, end))


def find_phases(steps: pd.DataFrame) -> pd.DataFrame:
    """One row a charge or discharge that outlasts a pulse: steps of one sign, one after another.

    The columns are the fields of `Phase`.
    """
    loaded = np.flatnonzero(steps["kind"] != "rest")
    sign = np.sign(step_currents(steps))[loaded]
    start_s = steps["start_s"].to_numpy(float)[loaded]
    duration = steps["duration_s"].to_numpy(float)[loaded]
    long = duration > LONGEST_PULSE_S
    pause = start_s[1:] - (start_s + duration)[:-1]
    follows = (np.diff(loaded) == 1) | ((pause <= _PAUSE_S) & long[1:] & long[:-1])
    begins = np.ones(len(loaded), dtype=bool)
    begins[1:] = ~follows | (sign[1:] != sign[:-1])
    first = np.flatnonzero(begins)
    last = np.append(first[1:], len(loaded))[: len(first)] - 1
    charge = np.append(0, np.cumsum(steps["charge_ah"].to_numpy(float)[loaded]))
    phases = pd.DataFrame(
        {
            "first_step": loaded[first],
            "last_step": loaded[last],
            "first": steps["first"].to_numpy(int)[loaded[first]],
            "last": steps["last"].to_numpy(int)[loaded[last]],
            "start_s": start_s[first],
            "duration_s": (start_s + duration)[last] - start_s[first],
            "charge_ah": (charge[last + 1] - charge[first]).round(12),
            "end_voltage_v": steps["end_voltage_v"].to_numpy(float)[loaded[last]],
        }
    )
    return phases[phases["duration_s"] > LONGEST_PULSE_S].reset_index(drop=True)


def join_phases(
    steps: pd.DataFrame, phases: pd.DataFrame, longest_rest_s: float = np.inf
) -> pd.DataFrame:
    """Whole charges and discharges: phases that go one way in a row, as one.

    Each has the columns of `find_phases`. Its charge is net of any pulses inside it.
    """
    sign = np.sign(phases["charge_ah"].to_numpy(float))
    start_s = phases["start_s"].to_numpy(float)
    end_s = start_s + phases["duration_s"].to_numpy(float)
    rest_s = start_s[1:] - end_s[:-1]
    # Two phases are not one if the log was off between them, and the cell was cycled meanwhile.
    start_v = steps["start_voltage_v"].to_numpy(float)[phases["first_step"].to_numpy(int)]
    went_back_v = sign[1:] * (phases["end_voltage_v"].to_numpy(float)[:-1] - start_v[1:])
    samples = phases["first"].to_numpy(int)[1:] - phases["last"].to_numpy(int)[:-1]
    unlogged = (rest_s > LONGEST_SILENCE_S) & (rest_s > samples * SHORT_REST_S)
    unseen_cycle = unlogged & (went_back_v > _UNSEEN_V)
    follows = (sign[1:] == sign[:-1]) & (rest_s <= longest_rest_s) & ~unseen_cycle
    if not follows.any():
        return phases
    begins, ends = np.r_[True, ~follows], np.r_[~follows, True]
    wholes = phases[begins].reset_index(drop=True)
    for name in ("last_step", "last", "end_voltage_v"):
        wholes[name] = phases[name].to_numpy()[ends]
    passed = np.append(0, np.cumsum(steps["charge_ah"].to_numpy(float)))
    return wholes.assign(
        duration_s=end_s[ends] - start_s[begins],
        charge_ah=passed[wholes["last_step"] + 1] - passed[wholes["first_step"]],
    )


def each_phase(phases: pd.DataFrame) -> Iterator[Phase]:
    """The rows of `find_phases`, or of a selection from it."""
    return map(Phase._make, phases.itertuples(name=None))


def steady_samples(steps: pd.DataFrame, phase: Phase) -> NDArray[np.intp]:
    """The positions of a phase's samples at its main current: no pause, no constant voltage."""
    own = steps.iloc[phase.first_step : phase.last_step + 1]
    current = own["charge_ah"].to_numpy() / np.maximum(own["duration_s"].to_numpy(), 1e-9)
    driven = ~own["kind"].isin(["rest", "constant_voltage"]).to_numpy()
    main = current[(own["charge_ah"].abs().to_numpy() * driven).argmax()]
    kept = driven & (np.abs(current - main) <= _SAME_CURRENT * abs(main))
    return phase.first + np.flatnonzero(np.repeat(kept, own["last"] - own["first"] + 1))
