"""Feature sets: how one kind of test is found in a file, described, and shown to a model."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict

from cellgrade.features.named_modules import Registry
from cellgrade.readers.schema import Recording, Tests

#: Each is a module of this package (dashes as underscores) that defines `FEATURES`.
NAMES = (
    "pulse",
    "cycle",
    "cycle-summary",
    "partial-ic",
    "relaxation",
    "eis",
    "rpt-pulse",
    "capacity-pulse",
    "load-step",
    "any-pulse",
    "table",
    "two-step",
)


class Options(BaseModel):
    """Base of every block of parameters: immutable, and a mistyped name is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Learned(Options):
    """Options that say what the test is, and are learned from the tests. `str` gives the words."""

    @abstractmethod
    def learn(self, tests: pd.DataFrame) -> Self:
        """What most of these cells were given; the options themselves, if already learned."""

    @abstractmethod
    def differences(self, tests: pd.DataFrame) -> pd.Series:
        """How each test differs from the learned one; empty where it does not."""

    @abstractmethod
    def inputs(self, tests: pd.DataFrame) -> list[str]:
        """The columns that a model may see, of tests that do not differ."""

    def warnings(self, tests: pd.DataFrame, labels: pd.Series) -> list[str]:
        """What looks wrong about the inputs, given the labels that are known."""
        return []


@dataclass(frozen=True)
class FeatureSet:
    """One kind of test. Data sets, users' files and simulated cells all pass through it."""

    #: Cuts the tests out of one cell's file, or raises `NoTestError`.
    find: Callable[[Recording, Any], Tests]
    #: The tests' table, same rows in the same order, with the features added.
    describe: Callable[[Tests, Any], pd.DataFrame]
    #: The allow-list: the only columns that a model may see. Empty where they are `Learned`.
    inputs: tuple[str, ...]
    #: The columns that the published recipe uses.
    published: tuple[str, ...] = ()
    #: Numeric columns that state how the test was run. A grader covers the values it has seen.
    protocol: tuple[str, ...] = ()
    #: The column reported as `resistance_ohm` in the grades.
    resistance: str | None = None
    #: The input that tells the charge level. Models also see the other inputs net of its trend.
    level: str | None = None
    #: Those of the inputs that repeat the others in a rawer form. Only some learners see them.
    detail: tuple[str, ...] = ()
    #: Voltages that the batch report draws as the cell's curve.
    curve: tuple[str, ...] = ()
    #: The second argument of `find` and `describe`.
    options: type[Options] = Options
    #: Feature rows as they would be at a reference, given their own temperature, that reference,
    #: and how sensitive the cells are: from 0, the least that is known, to 1, the most.
    at_temperature: Callable[[pd.DataFrame, pd.Series, float, float], pd.DataFrame] | None = None
    #: Where a test is two standard pulse tests: makes such pairs of the rows of a pulse table.
    pair: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    #: Given the training tests, the lowest and highest value that a grader covers in some columns.
    #: A test outside them is out of distribution.
    covered_ranges: Callable[[pd.DataFrame], dict[str, tuple[float, float]]] | None = None

    def learned_from(self, tests: pd.DataFrame, options: Options) -> FeatureSet:
        """The set with the inputs that these tests have, where its options are `Learned`."""
        if not isinstance(options, Learned):
            return self
        inputs = tuple(options.inputs(tests))
        return replace(self, inputs=inputs, level=self.level if self.level in inputs else None)


feature_set = Registry[FeatureSet](
    "kind of features", "FEATURES", {n: f"cellgrade.features.{n.replace('-', '_')}" for n in NAMES}
)
