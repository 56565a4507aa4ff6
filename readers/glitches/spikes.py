"""Lone samples of voltage or current that their neighbours contradict.

`at` are the positions of the suspect samples, `near` those of their neighbours, and `far` those of
the neighbours' neighbours. Arrays with two rows, as `near` and `far` are, hold what lies before
each sample in row 0 and what lies after it in row 1. So `[::-1]` gives the other side.
"""

from __future__ import annotations

import numpy as np

from cellgrade.readers.glitches.neighbours import (
    SAME_CURRENT,
    Floats,
    Mask,
    Positions,
    beside_jumps,
    current_scatter,
    neighbours,
    same_current,
    voltage_scatter,
)

#: No cell moves this far and back within a sample, unless its current does.
_SPIKE_V = 0.2
#: The same where samples are at most `_DENSE_S` apart. A pulse's resistance rests on such a sample.
_SMALL_SPIKE_V, _DENSE_S = 0.03, 5.0
#: A curve steepens by less than this factor from one interval to the next, even at its knee.
_STEEPENING = 20
#: The whole knee of a discharge can fall between samples further apart than this.
_COARSE_S = 120.0
#: The next step undoes at least this share of a spike. Of a true fall, it undoes less.
_UNDONE = 0.9
#: A current changes by less than this share between samples, even in a taper.
_STEADY = 0.35
#: Within a load, an excursion of less than this share of the current decides nothing.
_WOBBLE = 0.5
#: A current under this share of the file's peak is too small to be a spike.
_LEAST_SHARE = 0.001
#: A load that falls under this share of itself has dropped out.
_DROPPED = 0.05
#: A longer interval without current may be a real rest.
_LONGEST_DROPOUT_S = 60.0
#: Intervals within this factor of each other are those of one sampling rate.
_SAME_RATE = 3
#: Within this time no drift hides the voltage's answer to a current.
_PROMPT_S = 1.0
_TINY_S = 1e-9  # in place of an interval of zero


def voltage_spikes(time: Floats, voltage: Floats, current: Floats) -> Positions:
    """Voltages that neither the current nor the curve leads to."""
    return np.union1d(_large_spikes(time, voltage, current), _edge_spikes(time, voltage, current))


def _is_peak(jump: Floats) -> Mask:
    """Where a sample is above both of its neighbours, or under both, given its jump from each."""
    return jump[0] * jump[1] > 0


def _large_spikes(time: Floats, voltage: Floats, current: Floats) -> Positions:
    at = beside_jumps(voltage, _SPIKE_V)
    at = at[at > 0]
    near, far = (neighbours(at, reach, len(time)) for reach in (1, 2))
    jump = voltage[at] - voltage[near]
    slack = _STEADY * np.abs(current[at]) + current_scatter(current)
    same = np.abs(current[near] - current[at]) <= slack
    within_step = same.all(axis=0) & (at < len(time) - 1)

    # At either end of a step, only the curve on the step's own side can contradict a sample,
    # and only if the next step does not carry on from it.
    off_curve = _off_curve(time, voltage, at, near, far, _SPIKE_V)
    steady = same & (np.abs(current[far] - current[near]) <= slack) & (far != at)
    undone = np.abs(jump[::-1]) >= _UNDONE * np.abs(jump)
    shows_curve = (np.abs(time[at] - time[near]) <= _COARSE_S) | (current[at] >= 0)
    at_end = (steady & off_curve & undone & shows_curve).any(axis=0)
    return at[_is_peak(jump) & (within_step | at_end)]


def _edge_spikes(time: Floats, voltage: Floats, current: Floats) -> Positions:
    """Smaller spikes on the first or last sample of a densely sampled step."""
    least_v = _SMALL_SPIKE_V + voltage_scatter(voltage)
    jumps = np.flatnonzero(np.abs(np.diff(voltage)) > least_v)
    at = np.union1d(jumps, jumps + 1)
    at = at[(at >= 2) & (at < len(time) - 2)]
    near, far = (neighbours(at, reach, len(time)) for reach in (1, 2))
    scatter_a = current_scatter(current)
    same = same_current(current[at], current[near], scatter_a)
    steady = same & same_current(current[near], current[far], scatter_a)
    dense = np.abs(time[at] - time[near]) <= _DENSE_S
    switches_on_other_side = ~same[::-1]
    off_curve = _off_curve(time, voltage, at, near, far, least_v)
    # With its own step before it, the sample ends that step; with its step after it, it begins it.
    ends, begins = steady & dense & switches_on_other_side & off_curve
    # A step's response is steepest at first, so there a spike must lie beyond both neighbours.
    jump = voltage[at] - voltage[near]
    return at[ends | (begins & _is_peak(jump))]


def _off_curve(
    time: Floats, voltage: Floats, at: Positions, near: Positions, far: Positions, least_v: float
) -> Mask:
    """Whether the two samples on each side lead anywhere near this one."""
    gap, next_gap = np.abs(time[at] - time[near]), np.abs(time[near] - time[far])
    stretch = np.maximum(gap / np.maximum(next_gap, _TINY_S), 1)
    jump, slope = voltage[at] - voltage[near], voltage[near] - voltage[far]
    steepening = np.where(jump * slope < 0, 1, _STEEPENING)  # a curve does not turn back at all
    return np.abs(jump) > least_v + steepening * stretch * np.abs(slope)


def current_spikes(time: Floats, voltage: Floats, current: Floats) -> Positions:
    """A current that the voltage does not answer, or a load that drops out for one sample."""
    size = np.abs(current)
    peak_a = np.minimum(size[1:], size[:-1]).max()  # the most that lasts for two samples
    least_a = max(_LEAST_SHARE * peak_a, current_scatter(current))
    at, height = _lone_currents(current, least_a)
    if not len(at):
        return at
    near, far = (neighbours(at, reach, len(time)) for reach in (1, 2))
    gap, next_gap = np.abs(time[at] - time[near]), np.abs(time[near] - time[far])
    moved, scatter_v = voltage[at] - voltage[near], voltage_scatter(voltage)

    # The voltage has not answered if it goes on through the sample, or drifts as it did beside it.
    slack = _STEADY * np.minimum(height, size[far]) + least_a
    steady = np.abs(current[near] - current[far]) <= slack
    drift = (voltage[near] - voltage[far]) * np.minimum(gap / np.maximum(next_gap, _TINY_S), 1)
    on_its_way = (moved[0] * moved[1] < 0) & (gap.max(axis=0) <= _SAME_RATE * gap.min(axis=0))
    on_course = np.abs(moved - drift) <= np.abs(drift) + scatter_v
    unanswered = (steady & (on_its_way | on_course)).any(axis=0)
    # As a step begins, a cycler may log a current that is left over from an earlier one.
    answer_v = moved[0] * np.sign(current[at] - current[near[0]])
    stale = (answer_v < -scatter_v) & (gap[0] <= _PROMPT_S)

    # A lone sample without current is a dropout if the same load goes on, at the same pace.
    dropout = (
        (near[0] != near[1])  # a file may well begin or end with one sample of rest
        & (np.abs(current[near[0]] - current[near[1]]) < _WOBBLE * size[near].max(axis=0))
        & (gap[0] <= _SAME_RATE * next_gap.max(axis=0))
        & (unanswered | (gap[0] <= _LONGEST_DROPOUT_S))
    )
    idle = size[at] <= _DROPPED * size[near].min(axis=0)
    return at[np.where(idle, dropout, unanswered | stale)]


def _lone_currents(current: Floats, least_a: float) -> tuple[Positions, Floats]:
    """The samples that stand beyond both neighbours, and by how much."""
    at = beside_jumps(current, least_a)
    beside = current[neighbours(at, 1, len(current))]
    jump = current[at] - beside
    height = np.abs(jump).min(axis=0, initial=np.inf)
    share = np.where((np.abs(beside) > least_a).all(axis=0), _WOBBLE, SAME_CURRENT)
    lone = _is_peak(jump) & (height > share * np.abs(current[at]))
    return at[lone], height[lone]
