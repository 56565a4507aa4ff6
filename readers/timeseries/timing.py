"""Samples in time order, with a test time in seconds from the best clock that they have."""

from __future__ import annotations

import numpy as np

from cellgrade.readers.headers import SECONDS, unit_name
from cellgrade.readers.hints import Hints
from cellgrade.readers.timeseries import clock as _clock
from cellgrade.readers.timeseries.clock_changes import find_setback, without_summer_time
from cellgrade.readers.timeseries.samples import Samples


def settle_time(samples: Samples, hints: Hints) -> bool:
    """Fill the role `time` and sort the values by it. True if it was merely taken for seconds."""
    timing = _Timing(samples, hints)
    samples.values["time"], assumed = timing.test_time()
    timing.put_in_order()
    return assumed


class _Timing:
    def __init__(self, samples: Samples, hints: Hints) -> None:
        self.samples, self.hints, self.notes = samples, hints, samples.notes
        self.table, self.columns, self.values = samples.table, samples.columns, samples.values

    def test_time(self) -> tuple[np.ndarray, bool]:
        """Test time, and whether it was merely taken to be in seconds."""
        clocks, dates = self.samples.clocks, self.values.get("date")
        role = next((role for role in ("time", "step_time") if role in clocks), None)
        if role is None:
            self.notes.append(f"test time was taken from the dates in {self.columns['date']!r}")
            return self.values["date"] - self.values["date"].min(), False
        unit = self._unit(role, dates)
        time = self.values[role] * SECONDS[unit or "s"]
        if "step_time" in clocks:
            own = clocks["step_time"].unit if role == "time" else ""
            self.values["step_time"] = self.values["step_time"] * SECONDS[own or unit or "s"]
        if role == "step_time":
            return self._from_step_times(time, dates if unit else None), not unit
        time = _clock.straighten(clocks["time"], time, dates, self.notes)
        if time[0] > _clock.FIRST_UNIX_S:
            time = time - time.min()
        return time, not unit

    def _unit(self, role: str, dates: np.ndarray | None) -> str:
        """A clock's unit: as stated, as the dates show, or as headed; empty if nothing says."""
        clock = self.samples.clocks[role]
        if clock.in_words:
            return "s"
        if stated := unit_name(self.hints.time_unit or ""):
            return stated
        headed = clock.unit or self.samples.cycler.units.get("time", "")
        paced = "" if dates is None else _clock.unit_by_dates(self.values[role], dates)
        if paced and paced != (headed or "s"):
            self.notes.append(
                f"{self.columns[role]!r} is in {_clock.UNIT_WORDS[paced]}, going by the dates"
            )
        return paced or headed

    def _from_step_times(self, time: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
        restarts = np.r_[False, time[1:] < time[:-1] / 2]
        new_step = self.samples.changes("step")
        fell = np.r_[False, time[1:] < time[:-1]]
        # A column that runs on through most changes of step is a test time after all.
        if (fell & new_step).sum() >= new_step.sum() / 2:
            restarts |= new_step
        if restarts.any():
            column = self.columns["step_time"]
            self.notes.append(f"test time was summed from the step times in {column!r}")
        else:
            del self.values["step_time"]
        return _clock.chain_steps(time, restarts, dates)

    def put_in_order(self) -> None:
        time = self.values["time"]
        if time.max() == time.min():
            raise self.table.error(f"time never advances in {self.samples.time_column!r}")
        backward = np.count_nonzero(time[1:] < time[:-1])
        newest_first = backward > np.count_nonzero(time[1:] > time[:-1])
        if newest_first:
            self.values.update({role: values[::-1] for role, values in self.values.items()})
        time = self.values["time"] = self._steady_clock()
        if newest_first or (time[1:] < time[:-1]).any():
            order = np.argsort(time, kind="stable")
            self.values.update({role: values[order] for role, values in self.values.items()})
            self.notes.append(f"rows out of time order ({backward} in all) were sorted")

    def _steady_clock(self) -> np.ndarray:
        """The time, without the changes of a wall clock that it may have been read from."""
        logged, by_dates = self.values["time"], not self.samples.clocks
        local = self.values["date"] if by_dates and not self.samples.zone_is_known else None
        time = without_summer_time(logged, local)
        if time is not logged:
            at = int((time != logged).argmax())
            self.notes.append(
                f"the clock changes by an hour at sample {at + 1}, as for summer time, which was "
                "allowed for"
            )
        if by_dates and (setback := find_setback(time, self.values["voltage"])):
            raise self.table.error(
                f"{self.columns['date']!r} goes back by {setback.seconds / 60:.0f} minutes at "
                f"sample {setback.sample + 1}, and then runs over the same times again; correct "
                "the dates from there on, or if another cell begins there, export one cell a file"
            )
        return time - time.min() if by_dates else time
