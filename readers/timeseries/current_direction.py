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
#: Voltage and current may be logged up to so many samples apart. The voltage's jump is then known
#: by being so many times any other move near it, which the knee of a discharge is not.
_SKEW_SAMPLES, _STANDS_OUT = 2, 5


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
    negative = np.count_nonzero(current < -0.002 * current.max())
    unsigned = negative <= 1 and np.count_nonzero(current > 0) > negative
    if unsigned and stated and state is None and _goes_both_ways(current, evidence):
        notes.append(
            "the current never changes sign, though the voltage shows both a charge and a "
            "discharge; without current_sign, each takes its direction from the voltage"
        )
    if unsigned and state is not None and (current[state < 0] > 0).any():
        current, stated = np.where(state < 0, -np.abs(current), current), None
        notes.append(UNSIGNED_NOTE.format(repr(samples.columns["state"])))
    elif stated == "discharge-positive" or (not stated and samples.cycler.discharge_positive):
        current = -current
    elif unsigned and not stated and _is_unexplained(current, state):
        if state is not None:  # words that we do not know still mark where steps begin
            changes = np.r_[False, state[1:] != state[:-1]]
            evidence = replace(evidence, new_step=evidence.new_step | changes)
        current = _without_words(current, evidence, samples)
    claims = (claim for claim in (evidence.net_charge, state) if claim is not None and claim.any())
    claimed = next((int(np.sign(np.dot(claim, current))) for claim in claims), 0)
    response = _voltage_response(current, evidence.voltage)
    if stated and response < 0:
        notes.append(f"current is {stated} as stated, but the voltage moves the other way")
    elif not stated:
        if claimed * response < 0:
            notes.append(
                "the voltage moves against the cycler's own charge and discharge, which were "
                "followed; check the leads"
            )
        if (claimed or response) < 0:
            notes.append("positive current discharges the cell here, so its sign was reversed")
            return -current
        if not (claimed or response) and current.any():
            notes.append("the voltage does not show the current's sign; it was left as it is")
    return current


def _is_unexplained(current: np.ndarray, state: np.ndarray | None) -> bool:
    """Whether more than a stray sample of current flows without a word for its direction."""
    return state is None or (state[current > REST_SHARE * current.max()] == 0).mean() > 0.02


def _without_words(current: np.ndarray, evidence: Evidence, samples: Samples) -> np.ndarray:
    """Current that is never negative may be a charge alone, or may have lost its sign."""
    signs: np.ndarray | None
    if (net := evidence.net_charge) is not None and net.any():
        # At a step's first sample the counter may still be closing the step before.
        clear = (np.abs(net) > 1e-4 * np.abs(net).max()) & ~evidence.new_step
        moved = pd.Series(np.where(clear, np.sign(net), np.nan))
        runs = moved.groupby(np.cumsum(evidence.new_step | np.r_[False, np.diff(current == 0)]))
        signs, source = runs.bfill().fillna(runs.ffill()).fillna(1).to_numpy(), "the counters"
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


def _median_of_three(values: np.ndarray) -> np.ndarray:
    """The values without lone samples, at the ends too. A step stays where it is."""
    if len(values) < 4:
        return values
    padded = np.r_[values[2], values, values[-3]]
    low, high = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    return np.minimum(np.maximum(low, values, out=low), high, out=high)


def _changes(voltage: np.ndarray) -> np.ndarray:
    """From each sample to the next, but for leaps."""
    change = np.diff(voltage)
    at = np.flatnonzero(np.abs(change) > _LEAP_SHARE)  # and never less than that share of a volt
    change[at[np.abs(change[at]) > _LEAP_SHARE * np.maximum(voltage[at], voltage[at + 1])]] = 0
    return change


def _voltage_response(current: np.ndarray, voltage: np.ndarray) -> int:
    """1 if positive current raises the voltage, -1 if it lowers it, and 0 if that is unclear."""
    steady, change = _median_of_three(current), _changes(_median_of_three(voltage))
    if vote := _vote(steady, change, least=1):
        return vote
    active = np.abs(steady[1:]) > REST_SHARE * np.abs(steady).max()
    drift = np.sum(np.sign(steady[1:][active]) * change[active])
    if abs(drift) > 0.01:
        return int(np.sign(drift))
    return _vote(current, _changes(voltage), least=3)  # pulses of one sample, and more than one


def _vote(current: np.ndarray, change: np.ndarray, least: int) -> int:
    """Which way the voltage goes when the current jumps, if at least so many jumps agree."""
    step = np.diff(current)
    jumps = np.flatnonzero(np.abs(step) > 0.1 * np.abs(current).max())
    moves = _moves_at(jumps, change)
    votes = step[jumps] * np.sign(moves) * (np.abs(moves) > 5e-4)
    clear = np.count_nonzero(votes) >= least and abs(votes.sum()) > 0.6 * np.abs(votes).sum()
    return int(np.sign(votes.sum())) if clear else 0


def _moves_at(jumps: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The voltage's move at each jump of the current; or beside it, if they are logged apart."""
    offsets = np.arange(-_SKEW_SAMPLES - 1, _SKEW_SAMPLES + 2)
    around = jumps + offsets[:, None]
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
    joined = np.r_[0, np.cumsum(_changes(voltage))]
    return directions_by_voltage(current, joined + np.median(voltage - joined), evidence.new_step)


def _goes_both_ways(current: np.ndarray, evidence: Evidence) -> bool:
    signs = _from_voltage(current, evidence)
    return signs is not None and np.ptp(signs[current > REST_SHARE * current.max()]) > 0
