"""Which discharges run from full to empty, and the capacity that they show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cellgrade.features.chemistry import TITANATE_HIGHEST_V, Family, family_of
from cellgrade.features.phases import SHORT_REST_S, Phase, each_phase
from cellgrade.features.sampling import channels, running_charge
from cellgrade.features.strings import DIVIDED_BY, extreme_voltages, weakest_cell
from cellgrade.readers.schema import cell_columns

_SHORTEST_FULL_S = 240.0  # 15C
#: A cycler that is set to a round voltage holds it, or stops at it, within this.
_MARGIN_V = 0.02
_OXIDE_FULL_V, _OXIDE_EMPTY_V = 4.1 - _MARGIN_V, 3.05
_HIGHEST_USUAL_V = 4.55  # no usual cut-off is known for a cell charged above this
_LFP_CHARGED_V, _LFP_RESTED_V, _LFP_EMPTY_V = 3.5 - _MARGIN_V, 3.4 - _MARGIN_V, 2.85
_LFP_LOADED_V = 3.4  # it is under this after a tenth of a discharge
_LFP_UPPER_PLATEAU_V = 3.32  # it rests above this only when it is mostly full
_LFP_HIGHEST_V = 3.9  # a file that goes above this elsewhere is that of an oxide
_LFP_PLATEAU_V = 0.15  # the most that it falls from 20 to 70 % of a discharge
_LOW_VOLTAGE_V = 3.3  # titanate and laboratory cells stay under this
_LOW_VOLTAGE_EMPTY = 0.75  # and are empty at this share of where they began
_LOW_VOLTAGE_FULL = 0.9  # and full from this share of the file's highest voltage
_TITANATE_FULL_V = 2.5 - _MARGIN_V
_HALF_CELL_EMPTY_V = 1.0  # an electrode against lithium is taken below this, and no whole cell is
_KNEE_V = 0.15  # the fall within the last 5 % of the charge that shows a cell empty
_BELOW_TOP_V = 0.05  # a full cell relaxes by less than this
_MORE_CHARGE = 1.05  # repeats of a full discharge agree better than this
#: Of nominal capacity. An oxide cell that is as low as a full LFP cell holds less than this.
_DREGS = 0.4
#: The current of a top-up lies between these multiples of the discharge's. A stronger pulse lifts
#: the voltage of a part-full cell just as far.
_TOP_UP_CURRENTS = (0.05, 2.2)
#: A discharge may have been meant as a capacity test if it lasts so long, or gives this share of
#: the nominal capacity.
_LONG_S, _LONG_SHARE = 1200.0, 0.3
_WORTH_A_NOTE = 0.005  # of the capacity
#: After a rest, a discharge takes up again within this of the voltage at which it stopped.
_RESUMES_WITHIN_V = 0.2
_RESTED = f"the discharge was interrupted by rests of up to {SHORT_REST_S // 60:g} minutes"

#: Why a discharge is not a full one.
_Cause = Literal[
    "too fast",
    "unfinished",
    "not empty",
    "average not empty",
    "fuller elsewhere",
    "not full",
    "average not full",
    "unsure",
]
_CAUSES: dict[_Cause, str] = {
    "too fast": "it lasts under {shortest:g} minutes",
    "unfinished": "the file ends during it, at {end_v:.2f} V a cell. If the test goes on in "
    "another file, join the two under one header",
    "not empty": "it stops at {end_v:.2f} V a cell, before the cell is empty",
    "average not empty": "it stops at {end_v:.2f} V a cell on average, which is not empty. If the "
    "lowest cell ended it, export the test with the cells' voltages",
    "fuller elsewhere": "it starts from {top_v:.2f} V a cell, and elsewhere in the file the cell "
    "is fuller",
    "not full": "it starts from {top_v:.2f} V a cell, which does not show the cell to be full",
    "average not full": "it starts from {top_v:.2f} V a cell on average, which is not full. If the "
    "highest cell ended the charge, export the test with the cells' voltages",
    "unsure": "it starts from {top_v:.2f} V a cell, which is full only for LFP or LTO. If the cell "
    "is either, state its chemistry in the cells file",
}


class Capacity(NamedTuple):
    """What a full discharge gave, up to the end of `last_step`."""

    charge_ah: float
    last_step: int
    note: str


class _Curve(NamedTuple):
    """A discharge's voltages: before it, and at shares of its charge.

    A string is full when its highest cell is, and empty when its lowest is. So `top_v` is the
    highest cell's, and `late_v` and `end_v` are the lowest's.
    """

    phase: Phase
    charged: bool  # a charge is the phase before it
    top_v: float
    early_v: float  # at 10 %
    slope_v: float  # the fall from 20 to 70 %; NaN in a step log, which has no curve
    late_v: float  # at 95 %
    end_v: float


def emptying_discharges(series: pd.DataFrame, phases: pd.DataFrame) -> Iterator[Phase]:
    """The phases that leave the cell empty, from whatever charge, in order."""
    discharges = _Discharges(series, phases, {})
    return (curve.phase for curve in discharges.curves() if not discharges.why_not_empty(curve))


def full_discharges(
    series: pd.DataFrame, phases: pd.DataFrame, facts: Mapping[str, Any] | None = None
) -> Iterator[Phase]:
    """The phases that take the cell from full to empty, in order.

    Of the `facts`, chemistry and nominal capacity help to tell a full cell from a part-full one.
    """
    discharges = _Discharges(series, phases, facts or {})
    return (curve.phase for curve in discharges.curves() if not discharges.why_not_full(curve))


def first_capacity(
    series: pd.DataFrame, phases: pd.DataFrame, facts: Mapping[str, Any]
) -> Capacity | None:
    """That of the first full discharge, if there is one."""
    if discharge := next(full_discharges(series, phases, facts), None):
        return capacity_of(series, phases, discharge)
    wholes = _across_rests(phases)
    if len(wholes) == len(phases):  # no discharge has a rest in it
        return None
    if whole := next(full_discharges(series, wholes, facts), None):
        capacity = capacity_of(series, wholes, whole)
        return capacity._replace(note="; ".join(filter(None, [_RESTED, capacity.note])))
    return None


def _resumes(earlier: Phase, later: Phase) -> bool:
    """Whether both are discharges, with no more than a short rest between them."""
    rest_s = later.start_s - earlier.start_s - earlier.duration_s
    only_rest = later.first_step <= earlier.last_step + 2
    both_discharge = earlier.charge_ah < 0 and later.charge_ah < 0
    return both_discharge and only_rest and rest_s <= SHORT_REST_S


def _falls_on(earlier: Phase, later: Phase) -> bool:
    """Whether the later discharge ends below the earlier, and so is no repeat of it."""
    return later.end_voltage_v < earlier.end_voltage_v


def _across_rests(phases: pd.DataFrame) -> pd.DataFrame:
    """The phases, with each discharge that resumes another joined to it."""
    wholes: list[Phase] = []
    for phase in each_phase(phases):
        earlier = wholes[-1] if wholes else None
        if earlier and _resumes(earlier, phase) and _falls_on(earlier, phase):
            wholes[-1] = phase._replace(
                first_step=earlier.first_step,
                first=earlier.first,
                start_s=earlier.start_s,
                duration_s=phase.start_s + phase.duration_s - earlier.start_s,
                charge_ah=earlier.charge_ah + phase.charge_ah,
            )
        else:
            wholes.append(phase)
    return pd.DataFrame(wholes, columns=list(Phase._fields)).drop(columns="position")


def uncounted_note(series: pd.DataFrame, phases: pd.DataFrame, facts: Mapping[str, Any]) -> str:
    """Why the largest long discharge is not the capacity. Empty with none, or with a full one."""
    discharges = _Discharges(series, phases, facts)
    causes = {curve: discharges.why_not_full(curve) for curve in discharges.curves()}
    long = [
        curve
        for curve in causes
        if curve.phase.duration_s >= _LONG_S or discharges.share(curve) >= _LONG_SHARE
    ]
    if not long or first_capacity(series, phases, facts):
        return ""
    curve = min(long, key=lambda curve: curve.phase.charge_ah)
    why = _CAUSES[causes[curve] or "not full"].format(
        shortest=_SHORTEST_FULL_S / 60, top_v=curve.top_v, end_v=curve.end_v
    )
    return f"the discharge of {-curve.phase.charge_ah:.4g} Ah is not taken as the capacity: {why}"


def capacity_of(series: pd.DataFrame, phases: pd.DataFrame, discharge: Phase) -> Capacity:
    """The charge of a full discharge, with any part that only a short rest divides from it."""
    last, counted, left_out = _parts_after(phases, discharge)
    before, left_before = _parts_before(phases, discharge, channels(series)[1][discharge.first])
    total = before + counted - discharge.charge_ah
    notes = {
        f"the capacity includes {before:.3g} Ah that came out before a rest": before,
        f"the capacity leaves out {left_before:.3g} Ah that came out earlier": left_before,
        f"the capacity includes {counted:.3g} Ah that came out after a rest": counted,
        f"the capacity leaves out {left_out:.3g} Ah that came out after pulses or a rest of over "
        f"{SHORT_REST_S // 60:g} minutes": left_out,
    }
    said = [note for note, charge_ah in notes.items() if charge_ah > _WORTH_A_NOTE * total]
    if weakest := weakest_cell(series, discharge.last):
        said.append(str(weakest))
    return Capacity(total, last.last_step, "; ".join(said))


def _parts_after(phases: pd.DataFrame, discharge: Phase) -> tuple[Phase, float, float]:
    """Up to the next charge: the last part that counts, and the Ah that count and that do not."""
    last, counted_ah, left_out_ah = discharge, 0.0, 0.0
    for phase in each_phase(phases.iloc[discharge.position + 1 :]):
        if phase.charge_ah >= 0:
            break
        if _resumes(last, phase):
            last = phase
            counted_ah -= phase.charge_ah
        else:
            left_out_ah -= phase.charge_ah
    return last, counted_ah, left_out_ah


def _parts_before(phases: pd.DataFrame, discharge: Phase, start_v: float) -> tuple[float, float]:
    """Back to the last charge: the Ah that count, and those that do not."""
    first, counted_ah, left_out_ah = discharge, 0.0, 0.0
    for phase in each_phase(phases.iloc[: discharge.position].iloc[::-1]):
        # A cell that stood lower then has been charged since, while the log was off.
        if phase.charge_ah >= 0 or phase.end_voltage_v < start_v - _RESUMES_WITHIN_V:
            break
        if _resumes(phase, first):
            first = phase
            counted_ah -= phase.charge_ah
        else:
            left_out_ah -= phase.charge_ah
    return counted_ah, left_out_ah


class _Discharges:
    """A file's discharges, each judged against the rest of the file."""

    def __init__(
        self, series: pd.DataFrame, phases: pd.DataFrame, facts: Mapping[str, Any]
    ) -> None:
        self.time, self.voltage, self.current = channels(series)
        self.lowest, self.highest = extreme_voltages(series)
        self.phases, self.family = phases, family_of(facts)
        self.nominal_ah = float(facts.get("nominal_ah") or np.nan)
        self.charges = phases["charge_ah"].to_numpy(float)
        charge_ends = phases["last"].to_numpy(int)[self.charges > 0]
        self.charged_v = self.highest[charge_ends].max(initial=0)
        # A charge pulse lifts the voltage without filling the cell.
        self.highest_v = max(self.charged_v, self.highest.max(where=self.current <= 0, initial=0))
        self.hides_cells = facts.get(DIVIDED_BY, 1) > 1 and not cell_columns(series)
        self.lowest_v = self.lowest.min()

    def curves(self) -> Iterator[_Curve]:
        """In order."""
        after, charged_v = 0, 0.0  # the sample after the last phase, and the top of its charge
        for phase in each_phase(self.phases):
            if phase.charge_ah < 0:
                yield self._curve(phase, after, charged_v)
            charged_v = max(charged_v, self.highest[phase.last]) if phase.charge_ah > 0 else 0.0
            after = phase.last + 1

    def share(self, curve: _Curve) -> float:
        """The discharge over nominal capacity, or NaN."""
        return -curve.phase.charge_ah / self.nominal_ah

    def _curve(self, phase: Phase, after: int, charged_v: float) -> _Curve:
        part = slice(phase.first, phase.last + 1)
        passed = -running_charge(self.time[part], self.current[part])
        shares = passed[-1] * np.array([0.1, 0.2, 0.7, 0.95])
        early, upper, lower = np.interp(shares[:-1], passed, self.voltage[part])
        late = np.interp(shares[-1], passed, self.lowest[part])
        sampled = len(passed) > 2 * (phase.last_step - phase.first_step + 1)
        top_v = charged_v or self.highest[max(phase.first - 1, 0)]
        top_up_v = self._top_up_v(phase, after) if top_v < _LFP_CHARGED_V else 0.0
        return _Curve(
            phase,
            charged=charged_v > 0,
            top_v=top_up_v or top_v,
            early_v=early,
            slope_v=upper - lower if sampled else np.nan,
            late_v=late,
            end_v=self.lowest[phase.last],
        )

    def _top_up_v(self, phase: Phase, after: int) -> float:
        """Where a brief charge just before this discharge filled an LFP cell; or 0.

        Such a cell soon relaxes to its plateau, so its rested voltage does not show it full.
        """
        load_a = -3600 * phase.charge_ah / phase.duration_s
        least_a, most_a = np.multiply(_TOP_UP_CURRENTS, load_a)
        loaded = after + np.flatnonzero(np.abs(self.current[after : phase.first]) > least_a)
        if not len(loaded) or self.voltage[phase.first - 1] < _LFP_UPPER_PLATEAU_V:
            return 0.0
        end_v, end_a = self.highest[loaded[-1]], self.current[loaded[-1]]
        return end_v if 0 < end_a <= most_a and _LFP_CHARGED_V <= end_v <= _LFP_HIGHEST_V else 0.0

    def why_not_empty(self, curve: _Curve) -> _Cause | None:
        """Empty is at a usual cut-off voltage, or in the steep fall that ends a discharge curve."""
        if curve.phase.duration_s < _SHORTEST_FULL_S:
            return "too fast"
        if curve.top_v > _HIGHEST_USUAL_V:
            empty = curve.end_v <= self.lowest_v + _MARGIN_V
        else:
            empty = curve.end_v <= self._cut_off_v(curve) or curve.late_v - curve.end_v >= _KNEE_V
        if empty:
            return None
        if self.hides_cells:
            return "average not empty"
        return "unfinished" if curve.phase.last + 1 == len(self.time) else "not empty"

    def _cut_off_v(self, curve: _Curve) -> float:
        if curve.top_v >= _OXIDE_FULL_V:
            return _OXIDE_EMPTY_V
        return _LFP_EMPTY_V if curve.top_v >= _LOW_VOLTAGE_V else _LOW_VOLTAGE_EMPTY * curve.top_v

    def why_not_full(self, curve: _Curve) -> _Cause | None:
        """Nothing, for a discharge from full to empty."""
        if cause := self.why_not_empty(curve):
            return cause
        if self._is_fuller_elsewhere(curve):
            return "fuller elsewhere"
        if self._starts_full(curve, self.family):
            return None
        if self.family is None and self._could_start_full(curve):
            return "unsure"
        return "average not full" if self.hides_cells and curve.charged else "not full"

    def _could_start_full(self, curve: _Curve) -> bool:
        """Whether a cell of unstated chemistry would have started full, if it were LFP or LTO."""
        if self._starts_full(curve, "phosphate"):
            return True
        return curve.top_v <= TITANATE_HIGHEST_V and self._starts_full(curve, "titanate")

    def _is_fuller_elsewhere(self, curve: _Curve) -> bool:
        """Whether elsewhere in the file the cell is higher, and holds more."""
        if curve.charged:
            # A larger charge may be a leak, and LFP is as full at 3.5 V as at 3.8 V.
            on_plateau = _LOW_VOLTAGE_V <= curve.top_v < _OXIDE_FULL_V
            if on_plateau:
                return False
            top_v, most_ah = self.charged_v, -self.charges.min()
        else:
            top_v, most_ah = self.highest_v, np.abs(self.charges).max()
        is_higher = curve.top_v < top_v - _BELOW_TOP_V
        holds_more = most_ah > _MORE_CHARGE * -curve.phase.charge_ah
        return is_higher and holds_more

    def _starts_full(self, curve: _Curve, family: Family | None) -> bool:
        top_v, highest_v, share = curve.top_v, self.highest_v, self.share(curve)
        if top_v >= _OXIDE_FULL_V:
            return True
        if family == "oxide":
            return False
        if family == "titanate":
            return top_v >= _TITANATE_FULL_V
        if family is None and not curve.charged and share < _DREGS:
            return False
        if top_v < _LOW_VOLTAGE_V:
            # The file's own range is all there is to go by.
            unlike_a_drain = top_v <= TITANATE_HIGHEST_V or curve.end_v < _HALF_CELL_EMPTY_V
            return (
                family is None
                and highest_v < _LOW_VOLTAGE_V
                and (curve.charged or (unlike_a_drain and top_v >= _LOW_VOLTAGE_FULL * highest_v))
            )
        # LFP falls straight to its plateau. So does a nearly empty oxide, but it falls on.
        least_v = _LFP_CHARGED_V if curve.charged else _LFP_RESTED_V
        if top_v < least_v or curve.early_v >= _LFP_LOADED_V:
            return False
        if family == "phosphate":
            return True
        if highest_v > max(_LFP_HIGHEST_V, top_v + _BELOW_TOP_V):
            return False
        if curve.slope_v <= _LFP_PLATEAU_V or share >= _DREGS:
            return True
        return bool(curve.charged and np.isnan(share) and top_v >= highest_v - _BELOW_TOP_V)
