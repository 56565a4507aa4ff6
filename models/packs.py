"""Arrange cells of one type into packs: S groups in series, each of P cells in parallel.

A group holds the sum of its cells' capacities, and a pack only what its weakest group holds. Cells
in parallel share current by their resistance, so those should be close.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# The four deviations, as fractions, that count as equally bad for each cell that they concern. The
# first is by far the smallest, so that groups of equal capacity come before all else.
_GROUP_CAPACITY = 0.001  # of a group from its pack's mean
_CELL_CAPACITY = 0.05  # of a cell from its pack's mean
_GROUP_RESISTANCE = 0.02  # of a cell from its group's mean
_PACK_RESISTANCE = 0.05  # of a cell from its pack's mean

# Times the median. Beyond it a cell is among the first left over. It is wide because resistance
# also varies with charge: a tighter limit passes over sound cells and costs capacity.
_USUAL_RESISTANCE = 2.0
_ROUNDS = 600
_CANDIDATES = 6  # cells of each group that a round tries to swap
#: A group's partner in a round is sought up to about so many packs away.
_FARTHEST_PACKS = 30
#: A swap must lower the cost by more than this, which rounding alone cannot do.
_LEAST_GAIN = 1e-9
#: The chance that a cell is above the low end of its 90 % interval, and a pack above its figure.
_CONFIDENCE = 0.95


def build_packs(
    capacity_ah: ArrayLike, resistance_ohm: ArrayLike, series: int, parallel: int
) -> np.ndarray:
    """As many packs as the cells allow: their positions, shaped (packs, series, parallel).

    The weakest cells are left over. The rest start in sorted serpentine order, and are then
    swapped between groups and packs while that evens out the groups' capacities or brings
    resistances closer. An unknown resistance (NaN) counts as the median. The best pack is first.

    >>> capacity = np.array([10, 9, 8, 7, 1])
    >>> capacity[build_packs(capacity, [0.01] * 5, series=2, parallel=2)].tolist()
    [[[10, 7], [9, 8]]]
    """
    capacity = np.asarray(capacity_ah, dtype=float)
    resistance = np.asarray(resistance_ohm, dtype=float)
    if series < 1 or parallel < 1 or not (np.isfinite(capacity) & (capacity > 0)).all():
        raise ValueError("series, parallel and every capacity must be positive")
    count = len(capacity) // (series * parallel) * series * parallel
    if count == 0:
        return np.empty((0, series, parallel), dtype=int)
    known = np.isfinite(resistance) & (resistance > 0)
    log_resistance = np.zeros(len(capacity))
    if known.any():
        log_resistance[known] = np.log(resistance[known] / np.median(resistance[known]))

    excess_resistance = np.maximum(log_resistance - np.log(_USUAL_RESISTANCE), 0)
    merit = np.log(capacity) - excess_resistance
    chosen = np.argsort(-merit, kind="stable")[:count]
    packs = chosen[serpentine_packs(capacity[chosen], series, parallel)]
    packs = _improve(packs, capacity / np.median(capacity), log_resistance)
    return packs[np.argsort(-usable_capacity(packs, capacity), kind="stable")]


def serpentine_packs(capacity_ah: ArrayLike, series: int, parallel: int) -> np.ndarray:
    """The usual way by hand: sort, cut into packs, and deal each to its groups back and forth."""
    order = np.argsort(-np.asarray(capacity_ah, dtype=float), kind="stable")
    count = len(order) // (series * parallel)
    deals = order[: count * series * parallel].reshape(count, parallel, series)
    deals[:, 1::2] = deals[:, 1::2, ::-1].copy()
    return deals.transpose(0, 2, 1).copy()


def usable_capacity(packs: np.ndarray, capacity_ah: ArrayLike) -> np.ndarray:
    """Each pack's capacity: that of its weakest parallel group."""
    return np.asarray(capacity_ah, dtype=float)[packs].sum(axis=2).min(axis=1)


def cautious_capacity(packs: np.ndarray, capacity_ah: ArrayLike, low_ah: ArrayLike) -> np.ndarray:
    """A capacity that each pack should reach 95 times in 100, given its cells' 90 % intervals.

    Cells tested together err together, so their margins add in full and never average out. But
    errors that differ harm too, as any one of the groups can turn out weakest; so the margins are
    widened with the series count. For normal errors the figure holds at any common correlation.
    """
    capacity, low = np.asarray(capacity_ah, dtype=float), np.asarray(low_ah, dtype=float)
    _, series, parallel = packs.shape
    quantile = NormalDist().inv_cdf
    # How many times wider a margin must be, for all of `series` independent groups to keep it.
    weakest = quantile(_CONFIDENCE ** (1 / series)) / quantile(_CONFIDENCE)
    # Independent errors partly cancel within a group, so less of that widening is needed.
    widening = np.sqrt(1 + (weakest**2 - 1) / parallel)
    margin = widening * np.maximum(capacity - low, 0)
    return usable_capacity(packs, np.maximum(capacity - margin, 0))


def resistance_spread(packs: np.ndarray, resistance_ohm: ArrayLike) -> np.ndarray:
    """Highest over lowest resistance, less one, along the last axis; of the known values only."""
    resistance = np.asarray(resistance_ohm, dtype=float)[packs]
    return np.fmax.reduce(resistance, axis=-1) / np.fmin.reduce(resistance, axis=-1) - 1


class _Pairs(NamedTuple):
    """The two groups of each pair, and the places in a group whose cells may be swapped."""

    left: np.ndarray
    right: np.ndarray
    left_slots: np.ndarray
    right_slots: np.ndarray


def _improve(packs: np.ndarray, capacity: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """Each round pairs off the groups, and makes the best swap of each pair if it lowers the cost.

    The cost is the sum of squares of the four deviations above. With the packs' means held for a
    round it separates by group, so that all pairs can swap at once and the cost still only falls.
    """
    count, series, parallel = packs.shape
    groups = packs.reshape(-1, parallel).copy()
    if len(groups) < 2:
        return packs
    random = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        left, right = _pair_off(count, series, random)
        left_slots = random.permutation(parallel)[:_CANDIDATES]
        right_slots = random.permutation(parallel)[:_CANDIDATES]
        pairs = _Pairs(left, right, left_slots, right_slots)
        cell_swaps, group_swap = _cost_changes(groups, series, pairs, capacity, resistance)

        best_cell_swap = cell_swaps.min(axis=1)
        swaps_groups = group_swap < np.minimum(best_cell_swap, -_LEAST_GAIN)
        one, other = left[swaps_groups], right[swaps_groups]
        groups[one], groups[other] = groups[other], groups[one]

        swaps_cells = (best_cell_swap < -_LEAST_GAIN) & ~swaps_groups
        of_left, of_right = np.divmod(cell_swaps.argmin(axis=1)[swaps_cells], len(right_slots))
        here = left[swaps_cells], left_slots[of_left]
        there = right[swaps_cells], right_slots[of_right]
        groups[here], groups[there] = groups[there], groups[here]
    return groups.reshape(packs.shape)


def _pair_off(
    packs: int, series: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right group of each pair. With an odd number of groups, one is left out.

    Packs are in order of capacity, so partners are mostly sought in the same pack or a near one:
    each group's position is moved at random, and those that end up side by side are paired.
    """
    groups = packs * series
    reach = series * min(packs, _FARTHEST_PACKS) ** random.random()
    order = np.argsort(np.arange(groups) + random.normal(0, reach, groups))
    paired = order[: groups // 2 * 2]
    return paired[0::2], paired[1::2]


def _cost_changes(
    groups: np.ndarray, series: int, pairs: _Pairs, capacity: np.ndarray, resistance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the change in cost by each swap of two cells, and by swapping the groups.

    For capacity and for resistance alike, the cost is a sum over the cells of

        cell_weight * (cell - pack's mean)² + group_weight * (group's mean - pack's mean)²
    """
    left, right, parallel = pairs.left, pairs.right, groups.shape[1]
    # The axes are the pair, the left group's candidate, and the right group's.
    left_cells = groups[left][:, pairs.left_slots, None]
    right_cells = groups[right][:, None, pairs.right_slots]
    cell_swaps = np.zeros((len(left), len(pairs.left_slots), len(pairs.right_slots)))
    group_swap = np.zeros(len(left))
    for values, cell_weight, group_weight in (
        (capacity, _CELL_CAPACITY**-2, _GROUP_CAPACITY**-2),
        # Scatter within a group is scatter within the pack, less that of the groups' means.
        (resistance, _PACK_RESISTANCE**-2 + _GROUP_RESISTANCE**-2, -(_GROUP_RESISTANCE**-2)),
    ):
        group_mean = values[groups].mean(axis=1)
        pack_mean = group_mean.reshape(-1, series).mean(axis=1).repeat(series)
        # Each gap is left less right. That of the groups is net of their packs' gap.
        pack_gap = (pack_mean[left] - pack_mean[right])[:, None, None]
        group_gap = (group_mean[left] - group_mean[right])[:, None, None] - pack_gap
        left_gain = values[right_cells] - values[left_cells]
        cell_swaps -= 2 * cell_weight * left_gain * pack_gap
        cell_swaps += 2 * group_weight * left_gain * (group_gap + left_gain / parallel)
        gap_product = ((group_gap + pack_gap) * pack_gap).ravel()
        group_swap += 2 * parallel * (cell_weight + group_weight) * gap_product
    return cell_swaps.reshape(len(left), -1), group_swap
