"""Synthetic cells whose true lives are known, on a test that stops before most of them fail."""

import numpy as np
import pandas as pd
import pytest

from cellgrade.models.life.forecast import Life, forecast, measured_soh
from cellgrade.models.life.life_metrics import summarise_life
from cellgrade.models.life.life_training import TARGET, fit_life, with_target
from cellgrade.models.recipe import Recipe
from cellgrade.models.settings import Policy, Search

LIFE, STOP = Life(level=0.6, horizon=100), 170
SEARCH = Search(learners=("gaussian-process",), inner_folds=3)
RECIPE = Recipe(("x7_ah", "wear"), TARGET, search=SEARCH)


def cells(count, seed):
    random = np.random.default_rng(seed)
    soh, wear = random.uniform(0.7, 0.78, count), random.normal(size=count)
    life = 1400 * (soh - 0.59) * np.exp(-0.25 * wear + random.normal(0, 0.25, count))
    ids = np.arange(count).astype(str)
    known = {"cell_id": ids, "group": ids, "nominal_ah": 1.0, "x7_ah": soh, "wear": wear}
    return pd.DataFrame(known | {"life": life, "life_censored": 0})


def stopped(table, cycle):
    return table.assign(life=table["life"].clip(upper=cycle), life_censored=table["life"] > cycle)


def graded(train, new):
    estimator = fit_life(with_target(train, LIFE), RECIPE).estimator
    return forecast(estimator.estimate(new), measured_soh(new), estimator.conformity, LIFE, 0.6)


@pytest.fixture(scope="module")
def trial():
    train, new = stopped(cells(150, 0), STOP), cells(1500, 1)
    return train, new, graded(train, new)


def test_heavy_censoring_does_not_bias_the_estimate_as_dropping_would(trial):
    train, new, kept = trial
    assert train["life_censored"].mean() > 0.6
    dropped = graded(train[~train["life_censored"]], new)

    def bias(rows):
        return np.log(rows["life_cycles"] / new["life"]).mean()

    def coverage(rows):
        return new["life"].between(rows["life_low"], rows["life_high"]).mean()

    assert abs(bias(kept)) < 0.07 < 0.25 < -bias(dropped)
    assert coverage(dropped) < 0.6 < 0.85 < coverage(kept) < 0.99  # so few failures leave it wide


def test_the_figures_of_a_stopped_test_are_near_those_of_a_finished_one(trial):
    _, new, rows = trial

    def figures(table):
        held_out = rows.assign(
            **table[["cell_id", "group", "life_censored"]],
            life_true=table["life"],
            soh_true=table["x7_ah"],
            **{"life:median": 200.0, "life:capacity": 200.0},
            **{"setting": "seen", "repeat": 0, "fold": 0},
        )
        return summarise_life(held_out, LIFE, 0.6, Policy())

    whole, cut = figures(new), figures(stopped(new, STOP))
    assert whole["mae_cycles"] == pytest.approx(
        (rows["life_cycles"] - new["life"]).abs().mean(), 1e-3
    )
    assert (whole["censored"], cut["censored"]) == (0, (new["life"] > STOP).sum())
    assert cut["mae_cycles"] == pytest.approx(whole["mae_cycles"], rel=0.1)
    assert cut["coverage"] == pytest.approx(whole["coverage"], abs=0.03)
    assert cut["concordance"] == pytest.approx(whole["concordance"], abs=0.07)


def test_the_chance_to_pass_is_that_of_outliving_the_horizon(trial):
    _, new, rows = trial
    assert rows["p_repurpose"].mean() == pytest.approx((new["life"] > 100).mean(), abs=0.04)
    known = rows[~rows["stranger"]]
    assert ((known["p_repurpose"] > 0.95) == (known["life_low"] > 100)).all()
