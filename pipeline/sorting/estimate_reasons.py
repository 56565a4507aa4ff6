"""Why an estimated cell has its decision, in a technician's words."""

from __future__ import annotations

import numpy as np

from cellgrade.models.sorting.promise import CELL_RISKS
from cellgrade.models.sorting.rounds import Round

#: The verdict of a cell that no estimate speaks for in this round.
STANDS = "its verdict was final in an earlier round, and stands"

_AUDITED = "picked at random for a capacity test, to check the estimates"
_NEW_PRODUCT = "no cell of its product is measured yet"
#: Why a cell is to be retested, by the state of its round.
_RETEST = {
    "starting": "too few cells of its type are measured to estimate it",
    "unaudited": "the measured cells are all on one side of {limit}, and the audit is not done",
    "contradicted": "the audit contradicts the estimates",
    "no signal": "nothing known of it tells its capacity: test fully",
    "estimating": "not sure enough to call yet: the chance that it is above {limit} is {above}",
}
_VERDICTS = {
    "repurpose": "estimated above {limit}; the chance that it is below is {below}",
    "recycle": "estimated below {limit}; the chance that it is above is {above}",
}
_PROVISIONAL = "; provisional: do not act on it yet"
#: A final verdict that would not be given today.
_DOUBTED = (
    STANDS + ", but the chance that it is above {limit} is now {above}: "
    "test it if it is still at hand"
)


def estimated_reasons(result: Round, limit: str) -> list[str]:
    """One for each cell of the round. `limit` is the threshold in words."""
    return [
        _template(result, at).format(
            limit=limit, above=_percent(chance), below=_percent(1 - chance)
        )
        for at, chance in enumerate(result.chance)
    ]


def _template(result: Round, at: int) -> str:
    decision, chance = result.decision[at], result.chance[at]
    if decision == "retest":
        if result.audited[at]:
            return _AUDITED
        waits = result.new_product[at] and result.state == "estimating"
        return _NEW_PRODUCT if waits else _RETEST[result.state]
    if np.isnan(chance):
        return STANDS
    if decision == "repurpose":
        doubted = 1 - chance > CELL_RISKS.repurpose
    else:
        doubted = chance > CELL_RISKS.recycle
    if doubted:
        return _DOUBTED
    return _VERDICTS[decision] + ("" if result.final[at] else _PROVISIONAL)


def _percent(chance: float) -> str:
    if chance < 0.005:
        return "under 1 %"
    return "over 99 %" if chance > 0.995 else f"{100 * chance:.0f} %"
