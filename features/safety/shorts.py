"""Signs of an internal short: charge that goes in and does not come out, or a sagging voltage."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.capacity import emptying_discharges
from cellgrade.features.phases import each_phase, join_phases
from cellgrade.features.safety.limits import SafetyLimits
from cellgrade.features.sampling import Floats, channels, despike
from cellgrade.readers.glitches.neighbours import SAME_CURRENT, noise_of
from cellgrade.readers.schema import VOLTAGE

_SHORT = "possible internal short"
#: A discharge faster than about 3C leaves too much in the cell to show what it held.
_SHORTEST_WEIGHED_S = 1200.0
#: Discharges that together take less than this share of the capacity only interrupt a charge.
_BRIEF_SHARE = 0.2
#: The share of a charge that a sound cell gives back. A leak over the hold's limit loses more.
_GIVEN_BACK = 0.95
#: A cell that rests under this share of its charging voltage is empty.
_EMPTY_OF_HOLD_V = 0.75
#: A voltage within this of a step's last is being held.
_HELD_V = 0.01
#: A step goes on with an earlier hold if the voltage is held in over this share of its samples.
_MOSTLY_HELD = 0.9
#: A sag must exceed its limit by so many times the voltage's noise.
_NOISE_MARGIN = 3
#: A charge that ends within this of another's voltage tests the cell as hard.
_SAME_TOP_V = 0.03
#: Late in a hold, a current that still tapers is under this share of that half way through.
_STILL_TAPERING = 0.8
#: For so long, voltage overshoots as an empty or cold cell starts to charge, and relaxes after the
#: current steps down.
_SETTLING_S = 300.0


class Cycle(NamedTuple):
    """A whole charge, whatever rests part it, and the whole discharge to empty after it."""

    in_ah: float
    out_ah: float
    #: What came out in the discharge before the charge, if any.
    out_before_ah: float


def weighed_cycles(series: pd.DataFrame, steps: pd.DataFrame, phases: pd.DataFrame) -> list[Cycle]:
    """The charges whose return the file shows. Only a discharge to empty shows what a cell held."""
    wholes = join_phases(steps, phases)
    charge = wholes["charge_ah"].to_numpy(float)
    loaded_s = np.bincount(_whole_of(wholes, phases["last"]), phases["duration_s"])
    emptying = _emptying(series, phases, wholes)
    return [
        _cycle(charge, at, emptying)
        for at in emptying
        if at > 0 and loaded_s[at] >= _SHORTEST_WEIGHED_S
    ]


def _cycle(charge: Floats, at: int, emptying: list[int]) -> Cycle:
    """The cycle that ends with this discharge. Its charge is net of brief discharges inside it."""
    start, out_ah, brief_ah = at - 1, -charge[at], 0.0
    # Step back over each pair of a brief discharge and the charge before it.
    while start > 1 and charge[start - 1] < 0 < charge[start - 2] and start - 1 not in emptying:
        brief_ah -= charge[start - 1]
        if brief_ah > _BRIEF_SHARE * out_ah:
            break
        start -= 2
    return Cycle(charge[start:at].sum(), out_ah, -charge[start - 1] if start > 0 else 0.0)


def _whole_of(wholes: pd.DataFrame, samples: Any) -> Any:
    """The positions of the whole charges or discharges that hold these samples."""
    return np.searchsorted(wholes["last"], samples)


def _emptying(series: pd.DataFrame, phases: pd.DataFrame, wholes: pd.DataFrame) -> list[int]:
    """The positions of the whole discharges that leave the cell empty."""
    ends = [phase.last for phase in emptying_discharges(series, phases)]
    return np.unique(_whole_of(wholes, ends)).tolist()


def lost_charge(
    steps: pd.DataFrame,
    phases: pd.DataFrame,
    cycles: list[Cycle],
    nominal_ah: float,
    limits: SafetyLimits,
) -> str:
    """Far more charge went in than came out, or than the cell can store."""
    for cycle in cycles:
        # A refill after a slow discharge may well exceed the faster discharge that follows it.
        if cycle.in_ah > limits.max_charge_ratio * max(cycle.out_ah, cycle.out_before_ah):
            return (
                f"{_SHORT}: {cycle.in_ah:.3g} Ah went in and only {cycle.out_ah:.3g} Ah came out "
                f"(limit {limits.max_charge_ratio:g} times)"
            )
    charge = join_phases(steps, phases)["charge_ah"].to_numpy(float)
    most_in, most_out = charge.max(initial=0), -charge.min(initial=0)
    # Had it all come out again, the nominal capacity would be what is wrong.
    lost = most_in > limits.max_charge_ratio * most_out
    if lost and most_in > limits.max_charge_of_nominal * nominal_ah:
        return f"{_SHORT}: {most_in:.3g} Ah went into a cell of {nominal_ah:g} Ah"
    return ""


def long_hold(
    series: pd.DataFrame,
    steps: pd.DataFrame,
    phases: pd.DataFrame,
    size_ah: float,
    limits: SafetyLimits,
) -> str:
    """Current went on flowing at constant voltage, and nothing shows that the cell stored it."""
    wholes, least_a = join_phases(steps, phases), limits.hold_current_c * size_ah
    long = (wholes["charge_ah"] > 0) & (wholes["duration_s"] > 3600 * limits.max_hold_h)
    for charge in each_phase(wholes[long]):
        own = steps.iloc[charge.first_step : charge.last_step + 1]
        hours, tapering = _hold(series, own[own["charge_ah"] > 0], least_a)
        if hours <= limits.max_hold_h:
            continue
        emptying = _emptying(series, phases, wholes)
        was_emptied = charge.position - 1 in emptying
        if not (
            _gave_back(series, wholes, charge.position, conclusive=tapering or was_emptied)
            or _later_cycles_gave_back(wholes, charge.position, emptying)
        ):
            return (
                f"{_SHORT}: current still flowed after {hours:.1f} h at constant voltage "
                f"(limit {limits.max_hold_h:g} h)"
            )
    return ""


def _hold(series: pd.DataFrame, loads: pd.DataFrame, least_a: float) -> tuple[float, bool]:
    """The hours that a charge's steps held its top voltage, and whether the current still fell."""
    time, voltage, current = channels(series)
    row_hours, intervals, amperes = 0.0, [np.zeros(0)], [np.zeros(0)]
    for step in loads[loads["kind"] != "pulse"].to_records():
        part = slice(step.first, step.last + 1)
        if step.last - step.first == 1:
            # A row of a step log: it spent at least this long below full current.
            hours = step.duration_s / 3600 - step.charge_ah / max(step.start_current_a, 1e-12)
            if step.end_current_a > least_a:
                row_hours += max(hours, 0)
            continue
        held = voltage[part] >= np.median(voltage[part][-5:]) - _HELD_V
        # A leak can make the current wander, or stay level where a hold goes on after a rest.
        goes_on = len(intervals) > 1 and held.mean() > _MOSTLY_HELD
        if step.kind != "constant_current" or goes_on:
            flowing = (held & (current[part] > least_a))[1:]
            intervals.append(np.diff(time[part])[flowing])
            amperes.append(current[part][1:][flowing])
    elapsed = np.cumsum(np.concatenate(intervals))
    if not elapsed.any():
        return row_hours, False
    middle, late = np.interp([0.5, 0.9], elapsed / elapsed[-1], despike(np.concatenate(amperes)))
    return row_hours + elapsed[-1] / 3600, bool(late < _STILL_TAPERING * middle)


def _gave_back(series: pd.DataFrame, wholes: pd.DataFrame, at: int, conclusive: bool) -> bool:
    """Whether a charge came out again in the discharge after it.

    What a cell held beforehand can make up for a leak. So it must have rested at an empty cell's
    voltage, unless the return is `conclusive`: it had just been emptied, or its current went on
    falling, as that of a leak does not.
    """
    charge = wholes.iloc[at]
    if (
        at + 1 == len(wholes)
        or -wholes["charge_ah"].iloc[at + 1] < _GIVEN_BACK * charge["charge_ah"]
    ):
        return False
    before_v = series[VOLTAGE].iloc[max(int(charge["first"]) - 1, 0)]
    return conclusive or bool(before_v <= _EMPTY_OF_HOLD_V * charge["end_voltage_v"])


def _later_cycles_gave_back(wholes: pd.DataFrame, at: int, emptying: list[int]) -> bool:
    """Whether later charges ran from empty to the same voltage, and each came out again."""
    charge, top_v = wholes["charge_ah"].to_numpy(float), wholes["end_voltage_v"].to_numpy(float)
    between = np.intersect1d(np.add(emptying, 1), np.subtract(emptying, 1)).astype(int)
    later = between[(between > at) & (top_v[between] >= top_v[at] - _SAME_TOP_V)]
    return len(later) > 0 and bool((-charge[later + 1] >= _GIVEN_BACK * charge[later]).all())


def sag(
    series: pd.DataFrame,
    steps: pd.DataFrame,
    phases: pd.DataFrame,
    limits: SafetyLimits,
    voltage: Floats | None = None,
) -> str:
    """The voltage fell while the charging current held. It is the series' own, unless given."""
    time, own_v, current = channels(series)
    voltage = own_v if voltage is None else voltage
    first = steps["first"].to_numpy(int)
    # A charge is judged in stretches, with a new one wherever its current steps down.
    steps_down = current[first] < (1 - SAME_CURRENT) * current[first - 1]
    breaks = first[steps_down & (steps["kind"] != "constant_voltage")]
    for phase in each_phase(phases[phases["charge_ah"] > 0]):
        inside = breaks[slice(*np.searchsorted(breaks, [phase.first + 1, phase.last + 1]))]
        for begin, end in zip([phase.first, *inside], [*inside, phase.last + 1], strict=True):
            settled = begin + np.searchsorted(time[begin:end], time[begin] + _SETTLING_S)
            fall, peak = _deepest_sag(voltage[settled:end], current[settled:end], limits.max_sag_v)
            if fall:
                return (
                    f"{_SHORT}: voltage sagged by {1000 * fall:.0f} mV from {peak:.2f} V "
                    f"during a charge (limit {1000 * limits.max_sag_v:g} mV)"
                )
    return ""


def _deepest_sag(volts: Floats, amperes: Floats, limit_v: float) -> tuple[float, float]:
    """The deepest fall past the limit while the current held, and where it fell from; or zeros."""
    if (np.maximum.accumulate(volts) - volts).max(initial=0) <= limit_v:
        return 0.0, 0.0
    scatter = _NOISE_MARGIN * noise_of(volts)
    volts, amperes = despike(volts), despike(amperes)
    fall = np.maximum.accumulate(volts) - volts
    near_peak = fall <= limit_v / 3 + scatter
    last_near_peak = np.maximum.accumulate(np.where(near_peak, np.arange(len(fall)), 0))
    # Voltage rightly falls if the current has eased at any time since it left its peak.
    times_eased = np.cumsum(amperes < (1 - SAME_CURRENT) * amperes[last_near_peak])
    current_held = times_eased == times_eased[last_near_peak]
    deepest = np.where(current_held, fall, 0).argmax()
    if fall[deepest] <= limit_v + scatter:
        return 0.0, 0.0
    return float(fall[deepest]), float(volts[deepest] + fall[deepest])
