"""What is to be learned from a table, and how hard to search."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import pandas as pd

from cellgrade.features.sets import FeatureSet
from cellgrade.models.estimator import Estimator
from cellgrade.models.hardening import BENCHES, Benches
from cellgrade.models.settings import Search, Training, revised

#: With fewer groups of cells than this, their own errors are too few to go by.
FEW_GROUPS = 20
#: The quickest learners. At a coarse resolution the others add next to nothing.
_BRIEF_LEARNERS = ("gaussian-process", "ridge", "extra-trees")


@dataclass(frozen=True)
class Recipe:
    """What to learn from a table that has `group`, the target and the inputs."""

    inputs: tuple[str, ...]
    target: str = "soh"
    threshold: float = 0.8
    level: str | None = None
    search: Search = field(default_factory=Search)
    base: Estimator | None = None
    base_is_same_type: bool = False
    detail: tuple[str, ...] = ()
    #: The other benches on which the estimator is to hold, if any.
    benches: Benches | None = None
    #: Whether those include a coarse voltmeter, which takes a second estimator.
    any_resolution: bool = True

    @classmethod
    def of(cls, features: FeatureSet, search: Training, target: str = "soh") -> Recipe:
        inputs, level, detail = features.inputs, features.level, features.detail
        return cls(
            inputs,
            target,
            search.threshold,
            level,
            search,
            detail=detail,
            benches=BENCHES.get(features) if search.any_bench else None,
        )


def brief(recipe: Recipe) -> Recipe:
    """A shorter search, for a fit beside the main one that would otherwise double the time."""
    if recipe.base:
        return recipe
    named = [name for name in recipe.search.learners if name in _BRIEF_LEARNERS] or None
    folds = min(3, recipe.search.inner_folds)
    search = revised(recipe.search, learners=named, trials=1, inner_folds=folds)
    return replace(recipe, search=search, any_resolution=False)


def adapting(recipe: Recipe, base: Estimator, same_type: bool, table: pd.DataFrame) -> Recipe:
    """The recipe that adapts a base grader: the base with a correction, and the new cells alone.

    A base of the same type always loses the site's shift, and for a few cells nothing more is
    learned. A model of the new cells alone needs them on both sides of the threshold: otherwise it
    would win among them, and be wrong about the other side. The few tests are not perturbed, as
    they are there to tell of their own bench.
    """
    groups, above = table["group"], table[recipe.target] >= recipe.threshold
    learners: tuple[str, ...] = ("base-offset", "base-gaussian-process")
    alone = ("gaussian-process", "ridge")
    if not same_type:
        learners = ("base", *learners, *alone)
    elif groups.nunique() < FEW_GROUPS:
        learners = ("base-offset",)
    elif min(groups[above].nunique(), groups[~above].nunique()) >= 2:
        learners += alone
    folds = 10 if groups.nunique() <= 30 else 4  # each of a few cells is precious in a fold
    search = revised(recipe.search, learners=learners, trials=1, inner_folds=folds)
    return replace(recipe, search=search, base=base, base_is_same_type=same_type, benches=None)
