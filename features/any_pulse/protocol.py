"""A pattern of pulses and rests: learning it from tests, and saying how another differs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cellgrade.features.any_pulse.readings import LEVEL, TIMES_S, label
from cellgrade.features.sampling import Floats
from cellgrade.features.sets import Learned, Options

#: Tests are of one protocol if their currents, the lengths of their pulses, and the lengths of
#: their rests each agree within this share.
SAME_CURRENT, _SAME_PULSE, _SAME_REST = 0.1, 0.08, 0.2
#: A length may also be out by one interval between samples, but by no more than this share for it.
_MOST_UNSEEN = 0.25
#: A time is read if this share of the tests shows it.
_COMMON = 0.9
_CANDIDATES = 50  # tests that are tried as the pattern of the rest
_ABOUT = 1.05  # a step that is set to one of the times may be measured this much shorter
_MOST_NAMED = 2
#: A step is described by its readings at fixed times alone, if it has so many.
_ENOUGH_TIMES = 3
#: The columns that say how a test was run.
_SETTINGS = r"^(cell_id|steps|before_a|step\d+_[as]|.*(rest|interval)_s)$"


def _column(tests: pd.DataFrame, name: str) -> Floats:
    return tests[name].to_numpy(float) if name in tests else np.full(len(tests), np.nan)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _length(seconds: float) -> str:
    return f"{_rounded(seconds):g} s"


def _load(amperes: float) -> str:
    if amperes == 0:
        return "rest"
    return f"{'charge' if amperes > 0 else 'discharge'} at {abs(amperes):.3g} A"


class _Check(NamedTuple):
    """One setting of a protocol, compared with that of each test."""

    #: The words that come before the value, such as "step 2 lasts".
    subject: str
    in_words: Callable[[float], str]
    due: float
    found: Floats
    differs: np.ndarray


class Step(Options):
    #: Positive on charge, and 0 at rest.
    current_a: float
    duration_s: float

    def __str__(self) -> str:
        return f"{self.duration_s:g} s of {_load(self.current_a)}"


class Protocol(Learned):
    """Without steps it is still to be learned."""

    steps: tuple[Step, ...] = ()
    #: The current from which the first pulse starts.
    before_a: float = 0.0
    #: How much of the rest after the last pulse is read.
    last_rest_s: float = 0.0

    def __str__(self) -> str:
        rest = [f"at least {self.last_rest_s:g} s of rest"] if self.last_rest_s else []
        return f"from {_load(self.before_a)}: {', '.join([*map(str, self.steps), *rest])}"

    @classmethod
    def _typical(cls, tests: pd.DataFrame) -> Self:
        """Of tests with as many steps as each other."""

        def median(name: str) -> float:
            return _rounded(np.median(_column(tests, name)))

        steps = tuple(
            Step(current_a=median(f"step{number}_a"), duration_s=median(f"step{number}_s"))
            for number in range(1, int(median("steps")) + 1)
        )
        return cls(steps=steps, before_a=median("before_a"))

    def learn(self, tests: pd.DataFrame) -> Self:
        """The protocol of most cells; on a tie, of most tests, and then of most charge."""
        tests = tests[np.isfinite(_column(tests, "steps"))]
        if self.steps or tests.empty:
            return self
        tests = tests.filter(regex=_SETTINGS)
        cell_ids = tests["cell_id"].to_numpy()

        def support(candidate: tuple[Self, np.ndarray]) -> tuple[int, int, float]:
            protocol, followed = candidate
            charge = sum(abs(step.current_a) * step.duration_s for step in protocol.steps)
            return len(set(cell_ids[followed])), followed.sum(), charge

        best, followed = max(self._candidates(tests), key=support)
        # The last rest is read up to the latest of the fixed times that most tests reach.
        rests_s = _column(tests[followed], "last_rest_s")
        reached_s = np.quantile(rests_s, 1 - _COMMON, method="lower")
        read_s = max((seconds for seconds in TIMES_S if seconds <= _ABOUT * reached_s), default=0)
        return best.model_copy(update={"last_rest_s": float(read_s)})

    @classmethod
    def _candidates(cls, tests: pd.DataFrame) -> Iterator[tuple[Self, np.ndarray]]:
        """Protocols, each with the tests that follow it, until every test is accounted for."""
        tried = np.zeros(len(tests), bool)
        for _ in range(_CANDIDATES):
            untried = np.flatnonzero(~tried)
            if not len(untried):
                return
            at = untried[len(untried) // 2]
            of_one = cls._typical(tests.iloc[[at]])
            alike = of_one._followed(tests)
            alike[at] = True
            # That test may be at the edge of its kind, whose median would then take in more.
            of_alike = cls._typical(tests[alike])
            protocol = max(of_alike, of_one, key=lambda each: each._followed(tests).sum())
            followed = protocol._followed(tests)
            yield protocol, followed
            tried |= followed
            tried[at] = True

    def _checks(self, tests: pd.DataFrame) -> Iterator[_Check]:
        """The currents, the lengths, and the last rest. A test that lacks a step differs in it."""
        currents = [("it starts from", "before_a", self.before_a)]
        for number, step in enumerate(self.steps, 1):
            currents.append((f"step {number} is", f"step{number}_a", step.current_a))
        for subject, name, due in currents:
            found = _column(tests, name)
            agrees = np.abs(found - due) <= SAME_CURRENT * abs(due)
            yield _Check(subject, _load, due, found, differs=~agrees)

        interval_s = np.nan_to_num(_column(tests, "sample_interval_s"))
        for number, step in enumerate(self.steps, 1):
            found, due = _column(tests, f"step{number}_s"), step.duration_s
            slack = due * (_SAME_PULSE if step.current_a else _SAME_REST)
            unseen = np.minimum(interval_s, _MOST_UNSEEN * due)
            agrees = np.abs(found - due) <= slack + unseen
            yield _Check(f"step {number} lasts", _length, due, found, differs=~agrees)

        found, due = _column(tests, "last_rest_s"), self.last_rest_s
        too_short = found < (1 - _SAME_REST) * due
        yield _Check("the last rest lasts", _length, due, found, differs=too_short)

    def _followed(self, tests: pd.DataFrame) -> np.ndarray:
        """Whether each test follows this protocol."""
        differs = np.any([check.differs for check in self._checks(tests)], axis=0)
        return ~differs & (_column(tests, "steps") == len(self.steps))

    def differences(self, tests: pd.DataFrame) -> pd.Series:
        """Tests that differ alike are told of in the same words."""
        why, left = np.full(len(tests), "", dtype=object), ~self._followed(tests)
        patternless = np.isnan(_column(tests, "steps"))
        why[patternless] = "it is no test of pulses and rests"
        left &= ~patternless
        for _ in range(_CANDIDATES):
            if not left.any():
                break
            at = left.argmax()
            one = tests.iloc[[at]]
            alike = left & self._typical(one)._followed(tests)
            for check in self._checks(tests):
                alike &= check.differs == check.differs[at]
            alike[at] = True
            why[alike] = f"it follows another protocol: {self._difference(one)}"
            left &= ~alike
        for at in np.flatnonzero(left):
            why[at] = f"it follows another protocol: {self._difference(tests.iloc[[at]])}"
        return pd.Series(why, tests.index, dtype="str")

    def _difference(self, test: pd.DataFrame) -> str:
        other = self._typical(test)
        if len(other.steps) != len(self.steps):
            ran, usual = (", ".join(map(str, each.steps)) for each in (other, self))
            return f"it runs {ran}, instead of {usual}"
        said = [
            f"{check.subject} {check.in_words(check.found[0])}, not {check.in_words(check.due)}"
            for check in self._checks(test)
            if check.differs[0]
        ]
        named = ", and ".join(said[:_MOST_NAMED])
        more = len(said) - _MOST_NAMED
        return f"{named} ({more} more differences)" if more > 0 else named

    def inputs(self, tests: pd.DataFrame) -> list[str]:
        """The charge level, and each step's first and last resistance and the changes between."""
        common = set(tests.columns[tests.notna().mean() >= _COMMON])
        names = [LEVEL]
        lengths_s = [*(step.duration_s for step in self.steps), self.last_rest_s]
        for number, length_s in enumerate(lengths_s, 1):
            step = f"step{number}"
            times = _input_times(step, length_s, common)
            if not times:
                continue
            first, last = times[0], times[-1]
            names += [f"{step}_{first}_ohm", f"{step}_{first}_ratio", f"{step}_{last}_ohm"]
            changes = [f"{step}_{early}_to_{late}_ohm" for early, late in pairwise(times)]
            names += [name for name in changes if name in common] or [f"{step}_{first}_to_end_ohm"]
        return [name for name in dict.fromkeys(names) if name in common]


def _input_times(step: str, length_s: float, common: set[str]) -> list[str]:
    """The labels of the times at which a model reads a step, of those among the `common` columns.

    They start at a second, or at a tenth of a shorter step, so that most loggers show them. The
    step's own first and last samples serve only where it has too few others.
    """

    def shown(labels: list[str]) -> list[str]:
        return [time for time in labels if f"{step}_{time}_ohm" in common]

    earliest_s = min(length_s / 10, 1) / _ABOUT**3  # less a margin, for a step measured too long
    times = shown([label(t) for t in TIMES_S if earliest_s <= t <= _ABOUT * length_s])
    if len(times) >= _ENOUGH_TIMES or not length_s:
        return times
    start = ["start"] if len(times) < _ENOUGH_TIMES - 1 else []
    end = [] if label(length_s) in times else ["end"]
    return shown([*start, *times, *end])
