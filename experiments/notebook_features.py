"""The notebook paper's table on real laptop cells: how well does a feature tell the later class?"""

from __future__ import annotations

import pandas as pd

from cellgrade.experiments.tools.common import STUDIES, real_table
from cellgrade.experiments.tools.publish import publish
from cellgrade.models.baselines import published_baseline
from cellgrade.models.metrics import bootstrap_mean, is_right
from cellgrade.models.recipe import Recipe
from cellgrade.models.splits import assign_folds, splits
from cellgrade.pipeline.params import read_tasks

_TASK, _TARGET = "notebook", "future_soh"
#: Our column for each of the paper's symbols that these cells have.
_COLUMNS = {
    "x2": "x2_v",
    "r0": "r_1s_ohm",
    "x5": "ic_peak_v",
    "x6": "ic_peak_ah_per_v",
    "x7": "x7_ah",
    "x10": "x10_v",
}
#: The accuracy that the paper found with these features, on its own 19 cells.
_PAPER_PCT = {
    ("x2",): 36.4,
    ("r0",): 45.5,
    ("x5",): 50.0,
    ("x6",): 63.6,
    ("x7",): 77.3,
    ("x10",): 81.8,
    ("x5", "x7"): 81.8,
}


def _held_out_chance(table: pd.DataFrame, recipe: Recipe, folds: int) -> pd.Series:
    """XGBoost's chance that each cell is above the threshold, with its group held out."""
    chance = pd.Series(0.0, table.index)
    for others, held in splits(assign_folds(table["group"].to_numpy(str), folds)):
        train = table.iloc[others].dropna(subset=_TARGET)
        chance.iloc[held] = published_baseline(
            train, table.iloc[held], recipe, "xgboost-classifier", list(recipe.inputs)
        )[1]
    return chance


def feature_table(table: pd.DataFrame, threshold: float, folds: int) -> pd.DataFrame:
    """The accuracy of each row of the paper's table, and a feature's correlation with the class."""
    truth, rows = table[_TARGET], []
    for symbols, paper_pct in _PAPER_PCT.items():
        columns = tuple(_COLUMNS[symbol] for symbol in symbols)
        chance = _held_out_chance(table, Recipe(columns, _TARGET, threshold), folds)
        right = 100 * is_right(truth, chance, threshold)
        low, high = bootstrap_mean(right, table["group"])
        correlation = table[columns[0]].corr(truth >= threshold) if len(columns) == 1 else None
        rows.append(
            {
                "Paper's symbol": ", ".join(symbols),
                "Column": ", ".join(columns),
                "Accuracy, %": round(right.mean()),
                "From": round(low),
                "To": round(high),
                "Correlation": correlation,
                "Paper's accuracy, %": f"{paper_pct:.1f}",
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    training = read_tasks()[_TASK].training
    table = feature_table(real_table(_TASK), training.threshold, training.folds)
    publish(STUDIES, "notebook-features", table)


if __name__ == "__main__":
    main()
