"""Cut a recording into blocks of pulses and rests. Each block is one test."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.any_pulse.protocol import SAME_CURRENT
from cellgrade.features.any_pulse.readings import LEVEL, resistances, step_features
from cellgrade.features.capacity_label import with_capacity
from cellgrade.features.phases import segment
from cellgrade.features.pulse_faults import (
    closing_pulse,
    impossible_resistance,
    no_pulse_error,
    opening_pulse,
)
from cellgrade.features.sampling import Floats, channels, measured_voltage
from cellgrade.features.sets import Options
from cellgrade.readers.schema import Recording, Tests

#: A rest this long ends a block. It lies between the usual 20 and 30 minutes.
_SETTLED_S = 1500.0
#: A pulse that starts from a load must raise the current by this share, or reverse it. So the end
#: of a taper is not taken for a pulse.
_LEAST_JUMP = 0.5
#: A pulse keeps this share of its current to its end, unless a voltage limit cuts in.
_HELD = 0.85
#: Of a pulse and its repeat, the longer lasts at most so many times as long as the shorter.
_REPEAT_LASTS = 1.5
#: A long load may taper, so its current is the median of so many last samples.
_LAST_SAMPLES = 5


class _Step(NamedTuple):
    position: int
    kind: str
    first: int
    last: int
    start_s: float
    duration_s: float
    current_a: float


def find_blocks(recording: Recording, options: Options | None = None) -> Tests:
    """One row a block, with its pattern and its response. No protocol need be known."""
    series, table = segment(recording)
    time, _, current = channels(series)
    voltage = measured_voltage(series)
    steps = list(_steps(table, time, current))
    rows = {}
    for before_run, run in _runs(steps):
        for before, block in _blocks(before_run, run):
            rows[block[0].position] = _row(before, block, time, voltage, current)
    if not rows:
        raise no_pulse_error(table)
    tests = pd.DataFrame(list(rows.values()), index=list(rows))
    tests["note"] = opening_pulse(table)
    return Tests(with_capacity(tests, series, table, recording.facts).reset_index(drop=True))


def _steps(table: pd.DataFrame, time: Floats, current: Floats) -> Iterator[_Step]:
    """The steps. A last sample or two at a far higher current is a pulse of its own."""
    rows = table[["kind", "first", "last", "start_s", "duration_s"]].itertuples(index=False)
    for position, (kind, first, last, start_s, duration_s) in enumerate(rows):
        amperes = current[first : last + 1]
        level_a = _level_a(kind, amperes)
        raised = _raised_samples(amperes, level_a) if kind == "pulse" else 0
        if raised:
            end = last - raised
            yield _Step(position, kind, first, end, start_s, time[end] - start_s, level_a)
            brief_s = time[last] - time[end]
            yield _Step(position, kind, end + 1, last, time[end], brief_s, amperes[-1])
        else:
            yield _Step(position, kind, first, last, start_s, duration_s, level_a)


def _level_a(kind: str, amperes: Floats) -> float:
    if kind == "rest":
        return 0.0
    return float(np.median(amperes if kind == "pulse" else amperes[-_LAST_SAMPLES:]))


def _raised_samples(amperes: Floats, level_a: float) -> int:
    """1 or 2 if just so many last samples of a pulse lie far above its level; otherwise 0."""
    raised = np.abs(amperes) > (1 + _LEAST_JUMP) * abs(level_a)
    if len(amperes) > 4 and raised[-1] and not raised[-3]:
        return int(raised[-2:].sum())
    return 0


def _opens_run(before: _Step, step: _Step) -> bool:
    """Whether this is a pulse that starts from rest, or stands out from the load before it."""
    along_load_a = np.sign(before.current_a) * step.current_a  # 0 after a rest
    rise_a = along_load_a - abs(before.current_a)
    stands_out = rise_a >= _LEAST_JUMP * abs(before.current_a) or along_load_a < 0
    return step.kind == "pulse" and stands_out


def _runs(steps: list[_Step]) -> Iterator[tuple[_Step, list[_Step]]]:
    """Each stretch of pulses and short rests, after the step that it starts from."""
    at = 1
    while at < len(steps):
        end = at + 1
        if _opens_run(steps[at - 1], steps[at]):
            while end < len(steps) and steps[end].kind in ("pulse", "rest"):
                end += 1
                if steps[end - 1].duration_s >= _SETTLED_S:
                    break
            yield steps[at - 1], steps[at:end]
        at = end


def _repeats(one: _Step, other: _Step) -> bool:
    shorter, longer = sorted((one.duration_s, other.duration_s))
    same_current = abs(one.current_a - other.current_a) <= 2 * SAME_CURRENT * abs(other.current_a)
    return same_current and longer <= _REPEAT_LASTS * shorter


def _blocks(before: _Step, run: list[_Step]) -> Iterator[tuple[_Step, list[_Step]]]:
    """A new block starts wherever the first two pulses come again, from rest."""
    pulses = [at for at, step in enumerate(run) if step.kind == "pulse"]
    start = 0
    for number, at in enumerate(pulses[1:], 1):
        is_last = number + 1 == len(pulses)
        # The last pulse can only repeat a block of one pulse, in which the first follows itself.
        following = run[0] if is_last else run[pulses[number + 1]]
        again = _repeats(run[at], run[0]) and _repeats(following, run[pulses[1]])
        if again and run[at - 1].kind == "rest":
            yield before, run[start:at]
            before, start = run[at - 1], at
    yield before, run[start:]


def _row(
    before: _Step, block: list[_Step], time: Floats, voltage: Floats, current: Floats
) -> dict[str, Any]:
    """The last rest is no part of the pattern: it lasts until whatever comes next."""
    pattern = block[:-1] if block[-1].kind == "rest" else block
    pulses = [step for step in pattern if step.kind == "pulse"]
    intervals = [np.diff(time[step.first : step.last + 1]) for step in pulses]
    row: dict[str, Any] = {
        "problem": _fault(pulses, current),
        "note": "",
        "start_s": block[0].start_s,
        "steps": len(pattern),
        "before_a": before.current_a,
        "last_rest_s": sum(step.duration_s for step in block[len(pattern) :]),
        "sample_interval_s": max(np.median(each) if len(each) > 1 else 0 for each in intervals),
        LEVEL: voltage[before.last],
    }
    first_step_ohms: dict[str, float] = {}
    strong_a = _HELD * max(abs(step.current_a) for step in pulses)
    for number, (earlier, step) in enumerate(pairwise([before, *block]), 1):
        samples = slice(step.first, step.last + 1)
        change_a = (step.current_a - earlier.current_a) or np.nan
        ohms = (voltage[samples] - voltage[earlier.last]) / change_a
        in_pattern = number <= len(pattern)
        readings = resistances(time[samples] - step.start_s, ohms, has_set_length=in_pattern)
        if number == 1:
            first_step_ohms = readings
        if in_pattern:
            row |= {f"step{number}_a": step.current_a, f"step{number}_s": step.duration_s}
        if step.kind == "pulse" and earlier.kind == "rest" and not row["problem"]:
            row["problem"] = impossible_resistance(ohms[0], ohms[-1])
        if abs(step.current_a) >= strong_a:  # the first of the strongest pulses gives it
            row.setdefault("resistance_ohm", ohms[-1])
        row |= step_features(number, readings, first_step_ohms)
    return row


def _fault(pulses: list[_Step], current: Floats) -> str:
    for pulse in pulses:
        if pulse.last + 1 == len(current):
            return closing_pulse(pulse.start_s)
        if abs(current[pulse.last]) < _HELD * abs(pulse.current_a):
            return (
                f"the pulse at {pulse.start_s:.0f} s was cut short: its current fell before the end"
            )
    return ""
