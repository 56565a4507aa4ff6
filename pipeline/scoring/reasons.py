"""Why a cell got its decision, in an operator's words."""

from __future__ import annotations

import pandas as pd

from cellgrade.features.two_step.coverage import range_advice
from cellgrade.models.conditions import TEMPERATURE
from cellgrade.models.grader import Grader, Temperature
from cellgrade.models.novelty import NOVEL

#: The causes that a row's `out_of_distribution` can name, beside `NOVEL`, `TEMPERATURE` and the
#: columns of a grader's `ranges`.
OTHER_TYPE, OTHER_CHEMISTRY, NONE_BELOW = "other type", "other chemistry", "none below"
DRIFT = "drift"
#: True for a retest that is open only because of the allowance for a new campaign.
AWAITS_CHECK = "awaits check"
_MEASURED_BELOW = "measured below"

_UNLIKE = "unlike the cells that the grader knows, so its estimate is not to be trusted: "
#: By the cause of being out of distribution, or else by the decision.
_REASONS = {
    "repurpose": "above {limit}; the chance that it is below is {below}",
    "recycle": "below {limit}; the chance that it is above is {above}",
    "retest": "too near {limit} to call ({above} chance of being above): test fully",
    AWAITS_CHECK: "too near {limit} to call at a site that is not checked ({above} chance of "
    "being above): check the site, or test fully",
    _MEASURED_BELOW: "its measured capacity is below {floor} of nominal already",
    NOVEL: _UNLIKE + "check the type, nominal capacity, contacts and leads, or test fully",
    OTHER_CHEMISTRY: _UNLIKE + "it responds like another chemistry. Check the type, or test fully",
    OTHER_TYPE: "the grader is for {cell_type} cells and this is declared to be another type, so "
    "its estimate is not to be trusted: test fully",
    TEMPERATURE: "its temperature is too far from the {temperature} at which the grader was "
    "trained: let it reach that and test again, or test fully",
    DRIFT: "the batch as a whole has drifted from the product that the grader knows: check the "
    "type and the bench, or use `cellgrade sort`",
    NONE_BELOW: "the grader has seen no cell of this type below {limit}, so it cannot pass one: "
    "test fully, and train again with some that are",
}


def _chance(percent: int) -> str:
    return {0: "under 1 %", 100: "over 99 %"}.get(percent, f"{percent} %")


def _caveats(grader: Grader) -> str:
    """What every reason of this grader ends in."""
    caveats = ""
    if grader.is_own_bench:
        caveats += "; own-bench grader"
    if grader.manifest.origin == "simulated":
        caveats += "; SIMULATED grader, not for real cells"
    return caveats


def explain(rows: pd.DataFrame, grader: Grader) -> pd.Series:
    """The reason of each row, from its `decision`, `p_repurpose` and `out_of_distribution`."""
    manifest = grader.manifest
    limit = f"the {100 * manifest.threshold:g} % threshold"
    if manifest.horizon:
        limit += f" at cycle {manifest.horizon}"
    facts = {
        "limit": limit,
        "cell_type": manifest.cell_type,
        "temperature": manifest.temperature or Temperature(),
    }
    cause = rows["out_of_distribution"]
    name = cause.mask(cause == "", rows["decision"]).mask(rows[AWAITS_CHECK], AWAITS_CHECK)
    if life := manifest.life:
        floor = max(manifest.threshold, life.level)
        name = name.mask((name == "recycle") & (rows["soh"] < floor), _MEASURED_BELOW)
        facts["limit"] = f"{100 * life.level:g} % of nominal at cycle {life.horizon}"
        facts["floor"] = f"{100 * floor:g} %"
    reasons = _REASONS | {
        column: f"outside what the grader covers, so its estimate is not to be trusted: {advice}"
        for column, advice in range_advice(manifest.ranges).items()
    }

    # A million rows have few distinct reasons, so each is worded once.
    alike = rows.groupby([name, (100 * rows["p_repurpose"]).round().astype(int)])
    caveats = _caveats(grader)
    texts = [
        reasons[key].format(above=_chance(above), below=_chance(100 - above), **facts) + caveats
        for key, above in alike.size().index
    ]
    return pd.Series(pd.array(texts, dtype="str").take(alike.ngroup()), rows.index)
