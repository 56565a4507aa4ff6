"""The allowance for a shift of a whole test campaign against those that a grader learned from.

On another day or rig, all the estimates of a batch can be too high or too low together. No test of
the batch shows it, and more tests of a cell do not average it out. docs/methods.md has the rule.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

#: The root mean square bias, in SOH, of six PulseBat graders on a campaign that they never saw.
PULSEBAT_SHIFT = 0.024
#: The bias of a campaign with fewer cells than this is mostly the errors of those cells.
_FEWEST_CELLS = 5
#: The capacity tests that are advised for checking a site.
CHECK_TESTS = 10
#: The standard deviation of a normal error over its mean absolute value.
_DEVIATION_OVER_MEAN = np.sqrt(np.pi / 2)
#: The standard deviation of that absolute value over its mean.
_SCATTER_OF_SIZE = np.sqrt(np.pi / 2 - 1)


def root_mean_square(shifts: Sequence[float]) -> float:
    """The typical size of some shifts; 0 without any."""
    return float(np.sqrt(np.mean(np.square(shifts)))) if len(shifts) else 0.0


def held_out_shifts(unseen_campaigns: Mapping[str, Any]) -> list[float]:
    """The bias, in SOH, on each campaign of that block of a grader's metrics."""
    return [
        campaign["bias_points"] / 100
        for campaign in unseen_campaigns.values()
        if campaign["cells"] >= _FEWEST_CELLS and campaign["bias_points"] is not None
    ]


def campaign_allowance(shifts: Sequence[float], is_site_checked: bool = False) -> float:
    """The shift, in SOH, that a grader allows for, given those of its own held-out campaigns.

    One or two campaigns can agree by luck. So where they shifted less than PulseBat's did,
    PulseBat's figure counts as one more campaign.

    >>> [round(campaign_allowance(shifts), 3) for shifts in ([], [0.0], [-0.04])]
    [0.024, 0.017, 0.04]
    """
    own = root_mean_square(shifts)
    if is_site_checked:
        return own
    return max(own, root_mean_square([*shifts, PULSEBAT_SHIFT]))


def offset_error(mean_error: float, cells: int) -> float:
    """The standard error of a site's shift, as measured by the capacity tests of so many cells."""
    return float(_DEVIATION_OVER_MEAN * mean_error / np.sqrt(cells))


def error_factor(measured: float, cells: int) -> float:
    """How many times larger a grader's errors are taken to be at a site than it expects.

    `measured` is that ratio on so many cells. What one standard error explains of it is luck.
    """
    return float(max(1.0, measured / (1 + _SCATTER_OF_SIZE / np.sqrt(cells))))
