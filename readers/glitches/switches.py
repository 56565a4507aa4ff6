"""Samples taken while the current changed, whose voltage and current belong to no one step."""

from __future__ import annotations

import numpy as np

from cellgrade.readers.glitches.neighbours import (
    REST_SHARE,
    Floats,
    Mask,
    Positions,
    current_scatter,
    runs,
    same_current,
    voltage_scatter,
)

#: A switch changes the current by more than this share of the larger of the two.
_SWITCH = 0.5
#: The voltage's jump at a switch is more than this many times its move in the intervals beside it.
_JUMP = 3
#: The voltage moves in a step's first interval by at least this share of its move in the second.
_FIRST_MOVE = 0.1
#: A load is ramped down within this time.
_RAMP_S = 1.05
#: A ramp that shows in only one sample may take this long.
_RAMP_SAMPLE_S = 5.0
#: A ramp takes less than this share of its load's time.
_RAMP_SHARE = 0.25
#: A ramp's last current is under this share of the one before.
_FALLEN = 0.95
#: Each of its earlier currents is under this share of the one before.
_STILL_FALLING = 0.998
#: The five intervals around a switch, in their order. The current changes in the middle one.
_TWO_BEFORE, _BEFORE, _AT, _AFTER, _TWO_AFTER = range(5)


def out_of_step(time: Floats, voltage: Floats, current: Floats) -> Positions:
    """Samples between the voltage's jump and the current's, where one is logged a sample late."""
    scatter_a, size = current_scatter(current), np.abs(current)
    least_a = max(scatter_a, REST_SHARE * size.max())
    last = np.flatnonzero(np.abs(np.diff(current)) > least_a)  # before each switch
    last = last[(last >= 2) & (last < len(time) - 3)]
    switch_a = current[last + 1] - current[last]
    around = last + np.arange(-2, 4)[:, None]
    # A row for each of the five intervals. A move is positive the way that the switch drives it.
    moves = np.diff(voltage[around], axis=0) * np.sign(switch_a)
    gaps = np.diff(time[around], axis=0)
    steady = same_current(current[around[:-1]], current[around[1:]], scatter_a)
    jumped = moves > _JUMP * voltage_scatter(voltage)

    def jumps_in(interval: int) -> Mask:
        """Where the voltage jumps in this interval, which is not much longer than those beside."""
        shortest_beside = np.minimum(gaps[interval - 1], gaps[interval + 1])
        return jumped[interval] & steady[interval] & (gaps[interval] <= _JUMP * shortest_beside)

    early = jumps_in(_BEFORE) & steady[_TWO_BEFORE]
    early &= moves[_BEFORE] > _JUMP * np.maximum(np.abs(moves[_TWO_BEFORE]), np.abs(moves[_AT]))
    late = jumps_in(_AFTER) & steady[_TWO_AFTER]
    late &= moves[_AT] < _FIRST_MOVE * moves[_AFTER]
    late &= moves[_AFTER] > _JUMP * np.abs(moves[_TWO_AFTER])
    clear = np.abs(switch_a) > _SWITCH * np.maximum(size[last], size[last + 1])
    return np.union1d(last[clear & early], last[clear & late] + 1)


def ramps_down(time: Floats, voltage: Floats, current: Floats) -> Positions:
    """The last samples of a load, as the current falls to rest and the voltage goes back with it.

    Where a voltage limit cuts the current, the voltage stays at the limit. Those samples are kept.
    """
    size, scatter_v = np.abs(current), voltage_scatter(voltage)
    scatter_a = current_scatter(current)
    starts, ends = runs(size > max(scatter_a, REST_SHARE * size.max())).T
    can_ramp = (ends < len(time)) & (ends - starts > 2)  # a rest follows three samples or more
    starts, ends = starts[can_ramp], ends[can_ramp]
    falling = size[ends - 1] < _FALLEN * size[ends - 2]
    found: list[int] = []
    for start, last in zip(starts[falling], ends[falling] - 1, strict=True):
        top = last - 1  # the last sample at full current
        while top > start and size[top] < _STILL_FALLING * size[top - 1] - scatter_a:
            top -= 1
        longest_s = _RAMP_SAMPLE_S if last - top == 1 else _RAMP_S
        brief = time[last] - time[top] <= min(longest_s, _RAMP_SHARE * (time[last] - time[start]))
        went_back = np.sign(current[top]) * (voltage[top] - voltage[last]) > scatter_v
        if brief and went_back and current[top] * current[last] > 0:
            found += range(top + 1, last + 1)
    return np.array(found, dtype=np.intp)
