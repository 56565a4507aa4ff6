"""The direction of the current: from the file's own words, and checked against the voltage."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cellgrade.readers.glitches.neighbours import REST_SHARE
from cellgrade.readers.timeseries.samples import Samples
from cellgrade.readers.timeseries.unsigned import directions_by_voltage

UNSIGNED_NOTE = "current has no sign, so its direction was taken from {}"
#: No change of current moves a cell's voltage by this share at once; a lost contact does.
_LEAP_SHARE = 0.5
#: Voltage and current may be logged up to so many samples apart.
_SKEW_SAMPLES = 2
#: The voltage's jump is then so many times any other move near it. A discharge's knee is not.
_STANDS_OUT = 5
#: A negative current within this share of the largest is the ammeter's offset.
_OFFSET_SHARE = 0.002
#: Up to this share of the samples under load may lack a word for their direction.
_STRAY_SHARE = 0.02
#: A counter's gain under this share of its largest shows no direction.
_LEAST_GAIN_SHARE = 1e-4
#: The current jumps where it changes by this share of its largest.
_JUMP_SHARE = 0.1
#: A smaller move of the voltage at such a jump is noise.
_LEAST_MOVE_V = 5e-4
#: The jumps agree if one direction leads by this share of them all, weighted by their size.
_LEAD_SHARE = 0.6
#: Without jumps, the voltage shows the direction if it drifts by this much under load.
_LEAST_DRIFT_V = 0.01


@dataclass(frozen=True)
class Evidence:
    """What a file has, beside the current, that shows which way the current flows."""

    voltage: np.ndarray
    new_step: np.ndarray
    state: np.ndarray | None  # from `directions`
    net_charge: np.ndarray | None  # the charge counter's gain less the discharge counter's


def signed_current(
    current: np.ndarray, evidence: Evidence, samples: Samples, stated: str | None
) -> np.ndarray:
    """Current that is positive on charge. What was done to it goes in the samples' notes."""
    state, notes = evidence.state, samples.notes
    unsigned = _is_unsigned(current)
    if unsigned and stated and state is None and _goes_both_ways(current, evidence):
        notes.append(
            "the current never changes sign, though the voltage shows both a charge and a "
            "discharge; without current_sign, each takes its direction from the voltage"
        )
    if unsigned and state is not None and (current[state < 0] > 0).any():
        current = np.where(state < 0, -np.abs(current), current)
        stated = None  # the file's own words overrule it
        notes.append(UNSIGNED_NOTE.format(repr(samples.columns["state"])))
    elif stated == "discharge-positive" or (not stated and samples.cycler.discharge_positive):
        current = -current
    elif unsigned and not stated and _is_unexplained(current, state):
        if state is not None:  # words that we do not know still mark where steps begin
            changes = np.r_[False, state[1:] != state[:-1]]
            evidence = replace(evidence, new_step=evidence.new_step | changes)
        current = _without_words(current, evidence, samples)
    if not stated:
        return _charge_positive(current, evidence, notes)
    if _voltage_response(current, evidence.voltage) < 0:
        notes.append(f"current is {stated} as stated, but the voltage moves the other way")
    return current


def _is_unsigned(current: np.ndarray) -> bool:
    """Whether the current is positive throughout, but for one stray sample."""
    negative = np.count_nonzero(current < -_OFFSET_SHARE * current.max())
    return bool(negative <= 1 and np.count_nonzero(current > 0) > negative)


def _charge_positive(current: np.ndarray, evidence: Evidence, notes: list[str]) -> np.ndarray:
    """The current, reversed if the cycler, or else the voltage, shows that positive discharges."""
    by_cycler = _cycler_response(current, evidence)
    by_voltage = _voltage_response(current, evidence.voltage)
    if by_cycler * by_voltage < 0:
        notes.append(
            "the voltage moves against the cycler's own charge and discharge, which were "
            "followed; check the leads"
        )
    response = by_cycler or by_voltage
    if response < 0:
        notes.append("positive current discharges the cell here, so its sign was reversed")
        return -current
    if response == 0 and current.any():
        notes.append("the voltage does not show the current's sign; it was left as it is")
    return current


def _cycler_response(current: np.ndarray, evidence: Evidence) -> int:
    """1 if the counters, or else the states, call positive current a charge; -1 if not; or 0."""
    for direction in (evidence.net_charge, evidence.state):
        if direction is not None and direction.any():
            return int(np.sign(np.dot(direction, current)))
    return 0


def _is_unexplained(current: np.ndarray, state: np.ndarray | None) -> bool:
    """Whether more than a stray sample of current flows without a word for its direction."""
    if state is None:
        return True
    under_load = current > REST_SHARE * current.max()
    return bool((state[under_load] == 0).mean() > _STRAY_SHARE)


def _without_words(current: np.ndarray, evidence: Evidence, samples: Samples) -> np.ndarray:
    """Current that is never negative may be a charge alone, or may have lost its sign."""
    signs: np.ndarray | None
    if evidence.net_charge is not None and evidence.net_charge.any():
        signs = _from_counters(current, evidence.net_charge, evidence.new_step)
        source = "the counters"
    else:
        signs, source = _from_voltage(current, evidence), "the voltage"
    if signs is None:
        raise samples.table.error(
            f"{samples.columns['current']!r} is never negative though the voltage rises and "
            "falls, and nothing shows where it turns; add a column State that says charge or "
            "discharge, or if it all flows one way, state current_sign"
        )
    if ((signs < 0) & (current > REST_SHARE * current.max())).any():
        samples.notes.append(UNSIGNED_NOTE.format(source))
        return current * signs
    return current


def _from_counters(current: np.ndarray, net_charge: np.ndarray, new_step: np.ndarray) -> np.ndarray:
    """Each sample's direction. Where the counters stand still, it is that of the sample's step."""
    # At a step's first sample the counter may still be closing the step before.
    clear = (np.abs(net_charge) > _LEAST_GAIN_SHARE * np.abs(net_charge).max()) & ~new_step
    signs = pd.Series(np.where(clear, np.sign(net_charge), np.nan))
    starts_or_stops = np.r_[False, np.diff(current == 0)]
    by_step = signs.groupby(np.cumsum(new_step | starts_or_stops))
    return by_step.bfill().fillna(by_step.ffill()).fillna(1).to_numpy()


def _median_of_three(values: np.ndarray) -> np.ndarray:
    """The values without lone samples, at the ends too. A step stays where it is."""
    if len(values) < 4:
        return values
    padded = np.r_[values[2], values, values[-3]]
    low, high = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    return np.minimum(np.maximum(low, values, out=low), high, out=high)


def _changes(voltage: np.ndarray) -> np.ndarray:
    """The change from each sample to the next, with 0 for the leap of a lost contact."""
    change = np.diff(voltage)
    at = np.flatnonzero(np.abs(change) > _LEAP_SHARE)  # a leap is at least that share of a volt
    is_leap = np.abs(change[at]) > _LEAP_SHARE * np.maximum(voltage[at], voltage[at + 1])
    change[at[is_leap]] = 0
    return change


def _voltage_response(current: np.ndarray, voltage: np.ndarray) -> int:
    """1 if positive current raises the voltage, -1 if it lowers it, and 0 if that is unclear."""
    steady, change = _median_of_three(current), _changes(_median_of_three(voltage))
    if vote := _vote(steady, change, least=1):
        return vote
    active = np.abs(steady[1:]) > REST_SHARE * np.abs(steady).max()
    drift = np.sum(np.sign(steady[1:][active]) * change[active])
    if abs(drift) > _LEAST_DRIFT_V:
        return int(np.sign(drift))
    # The medians hide pulses of one sample. Three jumps take more than one such pulse.
    return _vote(current, _changes(voltage), least=3)


def _vote(current: np.ndarray, change: np.ndarray, least: int) -> int:
    """Which way the voltage goes when the current jumps, if at least so many jumps agree."""
    step = np.diff(current)
    jumps = np.flatnonzero(np.abs(step) > _JUMP_SHARE * np.abs(current).max())
    moves = _moves_at(jumps, change)
    votes = np.where(np.abs(moves) > _LEAST_MOVE_V, step[jumps] * np.sign(moves), 0.0)
    lead = votes.sum()
    clear = np.count_nonzero(votes) >= least and abs(lead) > _LEAD_SHARE * np.abs(votes).sum()
    return int(np.sign(lead)) if clear else 0


def _moves_at(jumps: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The voltage's move at each jump of the current; or beside it, if they are logged apart."""
    offsets = np.arange(-_SKEW_SAMPLES - 1, _SKEW_SAMPLES + 2)
    around = jumps + offsets[:, None]  # a row for each offset, and a column for each jump
    inside = (around >= 0) & (around < len(change))
    moves = np.where(inside, change[around.clip(0, len(change) - 1)], 0)
    second, largest = np.argsort(np.abs(moves), axis=0)[-2:]
    each = np.arange(len(jumps))
    stands_out = np.abs(moves[largest, each]) > _STANDS_OUT * np.abs(moves[second, each])
    near = np.abs(offsets[largest]) <= _SKEW_SAMPLES
    alone = np.isin(around, jumps).sum(axis=0) == 1
    apart = stands_out & near & alone
    # A lag shows at jump after jump. A single such move may be a cell that fails.
    apart &= np.bincount(largest[apart], minlength=len(offsets))[largest] > 1
    return np.where(apart, moves[largest, each], change[jumps])


def _from_voltage(current: np.ndarray, evidence: Evidence) -> np.ndarray | None:
    """Each sample's direction, from a voltage cleared of what the current does not explain."""
    pulse = current > _median_of_three(current) + REST_SHARE * current.max()
    voltage = np.where(pulse, evidence.voltage, _median_of_three(evidence.voltage))
    without_leaps = np.r_[0, np.cumsum(_changes(voltage))]
    without_leaps += np.median(voltage - without_leaps)  # back at the voltage's own level
    return directions_by_voltage(current, without_leaps, evidence.new_step)


def _goes_both_ways(current: np.ndarray, evidence: Evidence) -> bool:
    signs = _from_voltage(current, evidence)
    return signs is not None and np.ptp(signs[current > REST_SHARE * current.max()]) > 0
