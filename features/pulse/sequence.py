"""Find the PulseBat sequence among steps, by current and duration, and read off u1 to u41."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cellgrade.features.phases import step_currents
from cellgrade.features.pulse_faults import HELD_CURRENT, impossible_resistance
from cellgrade.features.sampling import LATEST_START_S, Floats, channels, measured_voltage

#: The protocol's pulse widths. Each rest lasts fifteen widths.
WIDTHS_S = (0.03, 0.05, 0.07, 0.1, 0.3, 0.5, 0.7, 1.0, 3.0, 5.0)

_REST_WIDTHS = 15
_C_RATES = (0.5, -0.5, 1.0, -1.0, 1.5, -1.5, 2.0, -2.0, 2.5, -2.5)
_STANDARD = 5  # pulses in the standard test, u1 to u21
_RATIO_TOLERANCE = 0.08  # between the amplitudes of one sequence
_C_RATE_TOLERANCE = 0.05  # against the nominal capacity
_REST_TOLERANCE = 0.1
_DENSE = 20  # samples in a pulse: with as many, the last but one can stand for the last

# The width is worked out from the rests. These are shares of it.
#: The longest pulse agrees with the mean of two rests within the first share, or else with the
#: shorter rest within the second.
_FITS_BOTH_RESTS, _FITS_ONE_REST = 0.2, 0.05
#: A width this near to one of `WIDTHS_S` is taken to be that one.
_STANDARD_WIDTH = 0.06
#: A cycler times a pulse to within this share, or so many seconds if that is more.
_TIMING_SHARE, _TIMING_S = 0.01, 0.005
#: A pulse of more than so many widths is too long.
_LONGEST_PULSE = 1.1
#: A rest within this share of its due length has ended on time.
_REST_ON_TIME = 0.02

#: The number of the first pulse whose voltages are spoilt, counted from 0, and why.
_Fault = tuple[int, str]


@dataclass
class Sequence:
    """One run of the pulses, at one width and one charge level."""

    start: int  # the position of its first pulse among the steps
    width_s: float
    one_c_current_a: float
    steps: list[int] = field(default_factory=list)  # the positions of all its pulses
    voltages: Floats = field(default_factory=lambda: np.full(41, np.nan))
    cut_pulses: int = 0
    sample_delay_s: float = 0.0  # from each switch to the first sample after it
    problem: str = ""
    notes: list[str] = field(default_factory=list)


def find_sequences(series: pd.DataFrame, steps: pd.DataFrame, nominal_ah: float) -> list[Sequence]:
    """Every run that opens like the protocol. One that goes wrong says how; none is dropped."""
    finder = _Finder(series, steps)
    found = [finder.read(start) for start in finder.openings()]
    for sequence in found:
        if sequence.steps and abs(sequence.one_c_current_a / nominal_ah - 1) > _C_RATE_TOLERANCE:
            first_a = sequence.one_c_current_a / 2
            sequence.problem = (
                f"the first pulse is {first_a:.4g} A, which is {first_a / nominal_ah:.2g}C for a "
                f"nominal capacity of {nominal_ah:g} Ah and should be 0.5C: either the nominal "
                f"capacity ({sequence.one_c_current_a:.3g} Ah would fit) or the currents are wrong"
            )
    return found


class _Finder:
    def __init__(self, series: pd.DataFrame, steps: pd.DataFrame) -> None:
        self.time, _, self.current = channels(series)
        self.voltage = measured_voltage(series)
        self.amplitude = step_currents(steps)
        self.first, self.last = steps["first"].to_numpy(int), steps["last"].to_numpy(int)
        self.start_s = steps["start_s"].to_numpy(float)
        self.duration = steps["duration_s"].to_numpy(float)
        # One more entry stands for the end of the file, and as index -1 for its beginning.
        self.resting = np.append(steps["kind"] == "rest", False)
        self.pulsing = np.append(steps["kind"] == "pulse", False)

    def openings(self) -> list[int]:
        """Steps where +1, -1 and +2 times some current follow one another, with rests between."""
        at = np.flatnonzero(self.pulsing[:-5] & (self.amplitude[:-4] > 0))
        fits = self.resting[at + 1] & self.resting[at + 3]
        for offset, ratio in ((2, -1), (4, 2)):
            fits &= self.pulsing[at + offset]
            measured = self.amplitude[at + offset] / self.amplitude[at]
            fits &= np.abs(measured / ratio - 1) <= _RATIO_TOLERANCE
        return [int(start) for start in at[fits]]

    def read(self, start: int) -> Sequence:
        """The sequence that opens here. It takes no steps if its timing is another protocol's."""
        width = self._width(start)
        if width is None:
            note = (
                f"not the standard test: a pulse of {self.duration[start]:.3g} s is followed by "
                f"{self.duration[start + 1]:.4g} s of rest, not by {_REST_WIDTHS} times its width"
            )
            return Sequence(start, np.nan, np.nan, notes=[note])
        # The mean of two readings of 1C: the third pulse, and twice the second, which is -0.5C.
        one_c = float(self.amplitude[start + 4] - 2 * self.amplitude[start + 2]) / 2
        sequence = Sequence(start, width, one_c)
        faults: list[_Fault] = []
        if self.resting[start - 1]:
            sequence.voltages[0] = self.voltage[self.last[start - 1]]
            if np.isnan(sequence.voltages[0]):
                faults.append((0, "the reading of u1 was lost"))
        else:
            faults.append((0, "no rest comes before the first pulse, so there is no u1"))
        step = start
        for number, c_rate in enumerate(_C_RATES):
            if self._matches(step, c_rate * one_c):
                faults += self._read_pulse(sequence, number, step)
                step += 2 if self.resting[step + 1] else 1
            elif c_rate > 0 and self._matches(step, -c_rate * one_c):
                faults.append((number, f"the {c_rate:+g}C pulse is absent"))  # cut at once
                sequence.cut_pulses += 1
            else:
                if number < _STANDARD:
                    faults.append((number, f"the test stops before its {c_rate:+g}C pulse"))
                break
        self._check_sampling(sequence)
        # A fault after the last pulse that was run spoils nothing.
        faults = [fault for fault in faults if fault[0] < max(len(sequence.steps), _STANDARD)]
        if faults:
            _flag(sequence, *min(faults, key=lambda fault: fault[0]))
        return sequence

    def _matches(self, step: int, current_a: float) -> bool:
        return self.pulsing[step] and abs(self.amplitude[step] / current_a - 1) <= _RATIO_TOLERANCE

    def _width(self, start: int) -> float | None:
        """The width, from the rests: they are long enough to time well, and are never cut."""
        measured = float(self.duration[start + 1] + self.duration[start + 3]) / 2 / _REST_WIDTHS
        longest = max((start, start + 2, start + 4), key=lambda step: self.duration[step])
        tolerance_s = _FITS_BOTH_RESTS * measured + self._spacing(longest)
        if abs(self.duration[longest] - measured) > tolerance_s:
            # A pause may have stretched one rest.
            measured = float(min(self.duration[start + 1], self.duration[start + 3])) / _REST_WIDTHS
            if measured <= 0 or abs(self.duration[longest] / measured - 1) > _FITS_ONE_REST:
                return None
        nearest = min(WIDTHS_S, key=lambda width: abs(width - measured))
        if abs(measured / nearest - 1) <= _STANDARD_WIDTH:
            return nearest
        return float(f"{measured:.2g}")

    def _spacing(self, step: int) -> float:
        """How long the step may have run on after its last sample."""
        first, last = self.first[step], self.last[step]
        if last + 1 == len(self.time):
            return 0.0
        gap = float(self.time[last + 1] - self.time[last])
        return min(gap, np.diff(self.time[first : last + 1]).max()) if gap and last > first else gap

    def _gap(self, step: int) -> bool:
        """Whether a densely sampled step ends where one sample is missing, perhaps its last."""
        first, last = self.first[step], self.last[step]
        if last - first < _DENSE or last + 1 == len(self.time):
            return False
        before, after = np.diff(self.time[last - 1 : last + 2])
        return bool(np.isclose(after, 2 * before, rtol=0.1, atol=0))

    def _read_pulse(self, sequence: Sequence, number: int, step: int) -> list[_Fault]:
        """Copy the four voltages of a pulse and its rest; return what is wrong with them."""
        width, name = sequence.width_s, f"{_C_RATES[number]:+g}C pulse"
        points = sequence.voltages[4 * number + 1 : 4 * number + 5]  # a view, which writes through
        points[:2] = self.voltage[self.first[step]], self.voltage[self.last[step]]
        sequence.steps.append(step)

        spacing = self._spacing(step)
        cut_short = self._why_cut_short(step, width, spacing, name)
        if cut_short:
            sequence.cut_pulses += 1
        whys = [
            cut_short,
            self._why_too_long(step, width, spacing, name),
            self._why_impossible(step, name),
        ]
        faults = [(number, why) for why in whys if why]
        if not self.resting[step + 1]:
            return [*faults, (number, f"no rest follows the {name}")]

        rest, due_s = step + 1, _REST_WIDTHS * width
        end = self._end_of_rest(rest, due_s)
        points[2:] = self.voltage[self.first[rest]], self.voltage[end]
        lasted_s = self.duration[rest]
        wrong_rest = f"the rest after the {name} lasts {lasted_s:.4g} s, not {due_s:g} s"
        if abs(self.time[end] - self.start_s[rest] - due_s) > _REST_TOLERANCE * due_s:
            unsampled = f"the rest after the {name} has no sample near its end, at {due_s:g} s"
            on_time = abs(lasted_s - due_s) < _REST_ON_TIME * due_s
            faults.append((number, unsampled if on_time else wrong_rest))
        if np.isnan(points).any():
            faults.append((number, f"a voltage reading of the {name} was lost"))
        if lasted_s > (1 + _REST_TOLERANCE) * due_s:  # the next pulse meets a more rested cell
            faults.append((number + 1, wrong_rest))
        return faults

    def _why_cut_short(self, step: int, width: float, spacing: float, name: str) -> str:
        lasted = self.duration[step]
        unseen = 2 * spacing if self._gap(step) else spacing
        # It is short even if it ran on for nearly all of the time that no sample shows.
        if lasted < width - _timing_margin(width) and lasted + 0.9 * unseen <= width:
            return f"the {name} was cut short, at {lasted:.3g} s of {width:g} s"
        if abs(self.current[self.last[step]]) < HELD_CURRENT * abs(self.amplitude[step]):
            return f"the {name} was cut short: its current fell before the end"
        return ""

    def _why_too_long(self, step: int, width: float, spacing: float, name: str) -> str:
        lasted, longest = self.duration[step], _LONGEST_PULSE * width + _timing_margin(width)
        if lasted > longest + 2 * spacing:
            return f"the {name} lasts {lasted:.3g} s instead of {width:g} s"
        return ""

    def _why_impossible(self, step: int, name: str) -> str:
        """A resistance is known only for a pulse that starts from rest."""
        if not self.resting[step - 1]:
            return ""
        before_v = self.voltage[self.first[step] - 1]
        start_ohm = (self.voltage[self.first[step]] - before_v) / self.amplitude[step]
        end_ohm = (self.voltage[self.last[step]] - before_v) / self.amplitude[step]
        why = impossible_resistance(start_ohm, end_ohm)
        return f"in the {name}, {why}" if why else ""

    def _end_of_rest(self, rest: int, due_s: float) -> int:
        """Its last sample; or, if it runs on, the one nearest to when it was due to end."""
        first, last = self.first[rest], self.last[rest]
        if self.duration[rest] > (1 + _REST_ON_TIME) * due_s:
            elapsed = self.time[first : last + 1] - self.start_s[rest]
            return first + int(np.abs(elapsed - due_s).argmin())
        return last

    def _check_sampling(self, sequence: Sequence) -> None:
        pulses = np.array(sequence.steps[:_STANDARD], dtype=int)
        if np.all(self.first[pulses] == self.last[pulses]):
            sequence.problem = (
                "each pulse has one sample, so its start and end cannot be told apart"
            )
        rests = pulses[self.resting[pulses + 1]] + 1
        steps = np.r_[pulses, rests]
        delays = self.time[self.first[steps]] - self.start_s[steps]
        sequence.sample_delay_s, late = round(float(np.median(delays)), 4), delays.max()
        if late > LATEST_START_S:
            sequence.notes.append(
                f"start voltages were sampled up to {late:.2g} s into their steps, "
                "where the protocol samples every 0.01 s"
            )


def _timing_margin(width_s: float) -> float:
    return max(_TIMING_S, _TIMING_SHARE * width_s)


def _flag(sequence: Sequence, number: int, why: str) -> None:
    """A fault in the standard test spoils the row; a later one, only the voltages from there on."""
    kept = 4 * max(number, _STANDARD) + 1
    sequence.voltages[kept:] = np.nan
    if number < _STANDARD:
        sequence.problem = sequence.problem or why
    else:
        sequence.notes.append(f"{why}: u{kept + 1} to u41 are left out")
