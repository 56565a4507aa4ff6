"""What a batch's summary says of the allowance for a new campaign, and of how to remove it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from cellgrade.models.campaigns import CHECK_TESTS
from cellgrade.models.grader import Grader
from cellgrade.pipeline.outputs.terminal import counted


def site_remarks(graders: Sequence[Grader], waiting: Mapping[str, int], unit: str) -> list[str]:
    """A line for each grader that was used.

    `waiting` is, by grader, how many cells or tests (the `unit`) a check would likely decide.
    """
    remarks = []
    for grader in graders:
        name, points = grader.manifest.name, 100 * grader.campaign_allowance
        if grader.is_site_checked:
            remarks.append(
                f"{name} was checked against {grader.manifest.metrics.get('cells', 'some')} "
                "capacity tests, and holds for the rig, leads and room of those. After a change "
                "of any, check it again"
            )
        elif points:
            remarks.append(
                f"{name} is not checked at this site, so its verdicts allow for a shift of "
                f"{points:.1f} points in all of its estimates. {_gain(waiting.get(name, 0), unit)}"
            )
    return remarks


def _gain(count: int, unit: str) -> str:
    if not count:
        return f"A check would likely decide no more {unit}s of this batch"
    more = counted(count, f"more {unit}")
    return (
        f"{CHECK_TESTS} capacity tests would likely decide {more}: choose them with "
        f"`sort --model MODEL --next {CHECK_TESTS}`, then run `train --base MODEL`"
    )
