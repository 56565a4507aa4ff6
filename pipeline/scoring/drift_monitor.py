"""What is true of a batch as a whole: whether it has drifted, and what is worth a warning."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cellgrade.models import conditions
from cellgrade.models.drift import has_drifted
from cellgrade.models.grader import Grader, Temperature
from cellgrade.pipeline.outputs.terminal import counted
from cellgrade.pipeline.scoring.grades import chemistry_disputed
from cellgrade.pipeline.scoring.reasons import OTHER_TYPE

_FEWEST_CELLS, _MOST_LOGGED = 5, 10
#: A grader of format 1 has no drift model. A quarter of its known tests count as unusual, and a
#: batch has drifted if its share is three standard errors above that, and at least the last figure.
_UNUSUAL_SHARE, _STANDARD_ERRORS, _LEAST_DRIFTED_SHARE = 0.25, 3, 0.45
_SAMPLE_ROWS = 1000  # of a chunk are plenty for its mean


@dataclass
class Lot:
    """Running sums over the tests that went to one grader."""

    grader: Grader
    tests: int = 0
    cells: int = 0
    unknown: int = 0
    unusual: int = 0
    #: For the fine and the coarse estimator: the sum of its tests' residuals, and their number.
    sums: dict[bool, np.ndarray] = field(default_factory=dict)

    def add(self, table: pd.DataFrame, tests: pd.DataFrame) -> None:
        main, unknown = self.grader.estimator, tests["out_of_distribution"] != ""
        self.tests, self.cells = self.tests + len(tests), self.cells + tests["cell_id"].nunique()
        self.unknown += int(unknown.sum())
        self.unusual += int((unknown | (tests["novelty"] > main.upper_quartile)).sum())
        sample = tests.sample(_SAMPLE_ROWS, random_state=0) if len(tests) > _SAMPLE_ROWS else tests
        table = conditions.corrected(table.iloc[sample.index], self.grader)
        for estimator, rows in main.by_resolution(table):
            residuals = estimator.drift_residuals(table[rows], sample["soh"].to_numpy()[rows])
            more = np.r_[residuals.sum(axis=0), rows.sum()] * len(tests) / len(sample)
            self.sums[estimator is main] = self.sums.get(estimator is main, 0) + more

    def has_drifted(self) -> bool:
        main, distance = self.grader.estimator, 0.0
        if self.cells < _FEWEST_CELLS:
            return False
        if not (main.drift or main.base):
            luck = _STANDARD_ERRORS * (_UNUSUAL_SHARE * (1 - _UNUSUAL_SHARE) / self.cells) ** 0.5
            return self.unusual / self.tests > max(_LEAST_DRIFTED_SHARE, _UNUSUAL_SHARE + luck)
        fine, sums = max(self.sums.items(), key=lambda item: item[1][-1])
        if model := (main if fine or not main.coarse else main.coarse).drift:
            distance = model.distance(sums[:-1] / sums[-1], self.cells)
        return has_drifted(distance, self.unknown / self.tests, self.cells)


def own_bench_warning(grader: Grader) -> str:
    return (
        f"{grader.manifest.name} is an own-bench grader: it holds only with the rig, leads, rest "
        "and sampling of its training tests. On any other it can be wrong with no sign of it"
    )


class DriftMonitor:
    """Watches estimated tests go by, in constant memory."""

    def __init__(self, graders: Sequence[Grader]) -> None:
        self._graders = {grader.manifest.name: grader for grader in graders}
        #: Cells that are declared to be of another type are a lot apart, and spoil no other.
        self._lots: dict[tuple[str, bool], Lot] = {}
        self._temperatures: dict[str, set[bool]] = defaultdict(set)
        #: A test that was run far too cold, or outside a range, says nothing of the product.
        self._faults_of_the_test = {conditions.TEMPERATURE}.union(
            *(grader.manifest.ranges for grader in graders)
        )
        self._disputed = self._logged = 0
        self.rejected = 0

    def see(self, table: pd.DataFrame, tests: pd.DataFrame) -> None:
        """`tests` are estimates of feature rows, indexed by their position in `table`."""
        problems = tests["problem"][tests["problem"] != ""]
        for problem in problems.unique()[: _MOST_LOGGED - self._logged]:
            logging.getLogger(__name__).warning("%s", problem)
            self._logged += 1
        self.rejected += problems.nunique()
        self._disputed += int(chemistry_disputed(tests).sum())
        known = table.reindex(columns=["temperature_c"]).iloc[:, 0].notna().to_numpy()
        sound = (tests["problem"] == "") & (tests["hazard"] == "")
        tests = tests[sound & ~tests["out_of_distribution"].isin(self._faults_of_the_test)]
        for key, own in tests.groupby(["model", tests["out_of_distribution"] == OTHER_TYPE]):
            self._lots.setdefault(key, Lot(self._graders[key[0]])).add(table, own)
            self._temperatures[key[0]].update(np.unique(known[own.index]).tolist())

    def drifted(self) -> set[str]:
        """The graders whose own cells, as a batch, are not their product."""
        return {
            name for (name, other), lot in self._lots.items() if not other and lot.has_drifted()
        }

    def warnings(self, allow_drift: bool = False) -> list[str]:
        found = [
            f"{name} was trained on SIMULATED cells: its verdicts say nothing about "
            "real ones. Get real data with `cellgrade fetch`, or train on your own"
            for name, grader in self._graders.items()
            if grader.manifest.origin == "simulated"
        ]
        found += [
            own_bench_warning(grader) for grader in self._graders.values() if grader.is_own_bench
        ]
        outcome = (
            "Its verdicts stand, as asked, but are not to be trusted"
            if allow_drift
            else "So its cells go to retest, unless --allow-drift is given"
        )
        found += [
            f"the batch has drifted from what {name} was trained on"
            + (", in its cells of another type" if other else f". {outcome}")
            + ". Check the type, the bench and the temperature, or use `cellgrade sort`"
            for (name, other), lot in self._lots.items()
            if lot.has_drifted()
        ]
        if self._disputed:
            tests = counted(self._disputed, "test")
            found.append(f"the declared chemistry disagrees with the pulse in {tests}")
        assumed = {
            f"{(self._graders[name].manifest.temperature or Temperature()).reference_c:.0f} °C"
            for name, known in self._temperatures.items()
            if False in known
        }
        if assumed:
            found.append(
                f"where no temperature is given, {' or '.join(sorted(assumed))} is assumed. A warm "
                "cell looks healthier than it is, by up to 5 points at 10 °C more: state it with "
                "--temperature-c"
            )
        return found
