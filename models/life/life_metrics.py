"""The figures of held-out lives, in cycles. A censored cell counts with its possible lives."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellgrade.models.decisions import decide
from cellgrade.models.life.censoring import possible_errors
from cellgrade.models.life.forecast import Life
from cellgrade.models.metrics import Metrics, bootstrap_mean, decision_rates, headline_rows
from cellgrade.models.predictors import Array
from cellgrade.models.settings import Policy

_BASELINES = ("median", "capacity")


def _living(rows: pd.DataFrame) -> pd.Series:
    """A cell that starts under the level needs no forecast, and would flatter the figures."""
    return rows["life_cycles"] > 0


def _possible_lives(rows: pd.DataFrame) -> Array:
    """For each living cell, a row of equally likely lives."""
    estimate, truth = rows["life_cycles"].to_numpy(), rows["life_true"].to_numpy(float)
    censored = rows["life_censored"].to_numpy(bool)
    errors = possible_errors(np.log(truth / estimate), censored)
    return np.where(censored[:, None], estimate[:, None] * np.exp(errors), truth[:, None])


def passes(rows: pd.DataFrame, life: Life, threshold: float) -> pd.Series:
    """Whether repurposing is right. A test that ended too soon to tell gives a possible life."""
    living = rows[_living(rows)]
    lives = _possible_lives(living)
    drawn = np.random.default_rng(0).integers(lives.shape[1], size=len(lives))
    lasts = pd.Series(lives[np.arange(len(lives)), drawn] > life.horizon, living.index)
    return lasts.reindex(rows.index, fill_value=False) & (rows["soh_true"] >= threshold)


def _concordance(rows: pd.DataFrame, estimate: Array) -> float | None:
    """Harrell's: of the pairs in which one cell is known to fail first, the share so ranked."""
    truth, censored = rows["life_true"].to_numpy(), rows["life_censored"].to_numpy(bool)
    # A cell that was still running at a cycle has outlived one that failed in that same cycle.
    at_least = truth + 0.5 * censored
    # Entry [i, j] is about the pair of cells i and j.
    fails_first = (truth[:, None] < at_least) & ~censored[:, None]
    agreement = np.sign(estimate - estimate[:, None])[fails_first]
    ranked = (1 + agreement) / 2  # 1 for the right order, 0 for the wrong one, and half for a tie
    return round(float(ranked.mean()), 5) if len(ranked) else None


def _scores(rows: pd.DataFrame, lives: Array, column: str) -> Metrics:
    estimate = rows[column].to_numpy()
    error = estimate[:, None] - lives
    return {
        "mae_cycles": round(float(np.abs(error).mean()), 3),
        "mape_pct": round(100 * float(np.abs(error / lives).mean()), 3),
        "bias_cycles": round(float(error.mean()), 3),
        # A constant ranks nothing: its figure would show only how the folds differ.
        "concordance": None if column == "life:median" else _concordance(rows, estimate),
    }


def _life_figures(rows: pd.DataFrame) -> Metrics:
    lives = _possible_lives(rows)
    estimate, low, high = (rows[[f"life_{end}"]].to_numpy() for end in ("cycles", "low", "high"))
    error = pd.Series(np.abs(estimate - lives).mean(axis=1), rows.index)
    least, most = bootstrap_mean(error, rows["group"])
    rivals = {
        column.removeprefix("life:"): _scores(rows, lives, column)
        for column in rows
        if column.startswith("life:")
    }
    return _scores(rows, lives, "life_cycles") | {
        "mae_low_cycles": least,
        "mae_high_cycles": most,
        "coverage": round(float(((low <= lives) & (lives <= high)).mean()), 5),
        "width_cycles": round(float(np.median(high - low)), 3),
        "baselines": {name: rivals.pop(name) for name in _BASELINES},
        "learners": rivals,
    }


def summarise_life(held_out: pd.DataFrame, life: Life, threshold: float, policy: Policy) -> Metrics:
    """All figures of an evaluation. Those that are not about cycles have their usual names."""
    rows = headline_rows(held_out)
    living = rows[_living(rows)]
    metrics = {
        "tests": len(rows),
        "cells": rows["cell_id"].nunique(),
        "groups": rows["group"].nunique(),
        "censored": int(living["life_censored"].sum()),
        "under_level": len(rows) - len(living),
        "level": life.level,
        "horizon": life.horizon,
        "longest_cycles": int(living["life_true"].max()),
        **_life_figures(living),
        **decision_rates(decide(rows, policy), passes(rows, life, threshold)),
        "stranger_share": round(float(rows["stranger"].mean()), 5),
        "folds": rows["fold"].nunique(),
        "campaigns": {},
        "unseen_campaigns": {},
    }
    runs = [_life_figures(part) for _, part in held_out[_living(held_out)].groupby("repeat")]
    if len(runs) > 1:
        metrics["shuffled"] = _mean_of_repeats(runs[1:])  # the first run has the benchmark's folds
    return metrics


def _mean_of_repeats(runs: list[Metrics]) -> Metrics:
    def mean(blocks: list[Metrics], name: str) -> float:
        return round(float(np.mean([block[name] for block in blocks])), 5)

    return {
        "repeats": len(runs),
        "mae_cycles": mean(runs, "mae_cycles"),
        "coverage": mean(runs, "coverage"),
        "width_cycles": mean(runs, "width_cycles"),
        "baselines": {
            name: {"mae_cycles": mean([run["baselines"][name] for run in runs], "mae_cycles")}
            for name in _BASELINES
        },
    }
