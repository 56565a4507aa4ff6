"""Cut a recording into blocks of pulses and rests. Each block is one test."""

from __future__ import annotations

from collections.abc import Iterator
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
#: A pulse out of a load changes the current by this share of it, as the end of a taper does not.
_LEAST_JUMP = 0.5
_HELD = 0.85  # of its current, which a pulse keeps to its end unless a voltage limit cuts in
_REPEAT_LASTS = 1.5  # times as long or short as the pulse that it repeats, at most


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
    voltage, steps = measured_voltage(series), list(_steps(table, time, current))
    rows = {
        block[0].position: _row(before, block, time, voltage, current)
        for before, run in _runs(steps)
        for before, block in _blocks(before, run)
    }
    if not rows:
        raise no_pulse_error(table)
    tests = pd.DataFrame(list(rows.values()), index=list(rows))
    tests["note"] = opening_pulse(table)
    return Tests(with_capacity(tests, series, table, recording.facts).reset_index(drop=True))


def _steps(table: pd.DataFrame, time: Floats, current: Floats) -> Iterator[_Step]:
    """The steps. A last sample or two at a far higher current is a pulse of its own."""
    for position, (kind, first, last, start_s, duration_s) in enumerate(
        table[["kind", "first", "last", "start_s", "duration_s"]].itertuples(index=False)
    ):
        own = current[first : last + 1]
        level = 0.0 if kind == "rest" else float(np.median(own if kind == "pulse" else own[-5:]))
        raised = np.abs(own) > (1 + _LEAST_JUMP) * abs(level)
        if kind == "pulse" and len(own) > 4 and raised[-1] and not raised[-3]:
            end = last - int(raised[-2:].sum())
            yield _Step(position, kind, first, end, start_s, time[end] - start_s, level)
            first, start_s, duration_s, level = end + 1, time[end], time[last] - time[end], own[-1]
        yield _Step(position, kind, first, last, start_s, duration_s, level)


def _runs(steps: list[_Step]) -> Iterator[tuple[_Step, list[_Step]]]:
    """Each stretch of pulses and short rests, after the step that it starts from."""
    at = 1
    while at < len(steps):
        before, opening = steps[at - 1], steps[at]
        end, sign = at + 1, np.sign(before.current_a)
        rise = sign * opening.current_a - abs(before.current_a)
        distinct = rise >= _LEAST_JUMP * abs(before.current_a) or sign * opening.current_a < 0
        if opening.kind == "pulse" and distinct:
            while end < len(steps) and steps[end].kind in ("pulse", "rest"):
                end += 1
                if steps[end - 1].duration_s >= _SETTLED_S:
                    break
            yield before, steps[at:end]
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
        following = run[pulses[number + 1]] if pulses[number + 1 :] else run[0]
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
    first: dict[str, float] = {}
    strongest = _HELD * max(abs(step.current_a) for step in pulses)
    for number, (earlier, step) in enumerate(zip([before, *block], block, strict=False), 1):
        own, closed = slice(step.first, step.last + 1), number <= len(pattern)
        change_a = (step.current_a - earlier.current_a) or np.nan
        ohms = (voltage[own] - voltage[earlier.last]) / change_a
        read = resistances(time[own] - step.start_s, ohms, closed)
        first = read if number == 1 else first
        if closed:
            row |= {f"step{number}_a": step.current_a, f"step{number}_s": step.duration_s}
        if step.kind == "pulse" and earlier.kind == "rest" and not row["problem"]:
            row["problem"] = impossible_resistance(ohms[0], ohms[-1])
        if abs(step.current_a) >= strongest:
            row.setdefault("resistance_ohm", ohms[-1])
        row |= step_features(number, read, first)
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
