"""Tree ensembles of scikit-learn, LightGBM and XGBoost, and their conversion to a `Forest`.

The tuned settings: `leaf` is the fewest rows in a leaf, `share` the share of the inputs that a
split chooses from, `rate` the learning rate, and `leaves` and `depth` limit the size of a tree.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from cellgrade.models.learner import Fitted, Sample
from cellgrade.models.predictors import Array, Forest, Tree

_BOOSTING_ROUNDS = 100
#: From a larger sample, each of the extra trees draws this many rows.
_MOST_ROWS_A_TREE = 4000
#: On more than so many rows, LightGBM's trees get this many times the leaves.
_LARGE_SAMPLE, _LARGE_SAMPLE_LEAVES = 3000, 3
#: On few rows, LightGBM's smallest leaf shrinks so that a tree has room for this many.
_ROOM_FOR_LEAVES = 8


def fit_extra_trees(sample: Sample, leaf: float, share: float, trees: int = 60) -> Fitted:
    """On 0 and 1 a regression forest is the classifier: its variance criterion is Gini's."""
    from sklearn.ensemble import ExtraTreesRegressor

    is_large = len(sample.y) > _MOST_ROWS_A_TREE
    model = ExtraTreesRegressor(
        trees,
        min_samples_leaf=max(2, round(leaf)),  # no leaf repeats the label of one row
        max_features=share,
        max_depth=14,
        max_samples=_MOST_ROWS_A_TREE if is_large else None,
        bootstrap=is_large,
        random_state=sample.seed,
    ).fit(sample.x, sample.y, sample.weights)

    def export() -> Forest:
        return Forest.of(
            [
                Tree(
                    tree.feature.tolist(),
                    tree.threshold.tolist(),
                    tree.children_left.tolist(),
                    tree.children_right.tolist(),
                    (tree.value.ravel() / trees).tolist(),
                )
                for tree in (member.tree_ for member in model.estimators_)
            ]
        )

    return Fitted(model.predict, export)


def _lightgbm_tree(root: dict[str, Any]) -> Tree:
    """LightGBM nests its nodes. Number them level by level, each right child after its left."""
    nodes, left = [root], []
    for node in nodes:  # children are appended, and so are visited in their turn
        left.append(len(nodes) if "left_child" in node else -1)
        nodes += [node[side] for side in ("left_child", "right_child") if side in node]
    return Tree(
        [node.get("split_feature", 0) for node in nodes],
        [node.get("threshold", 0.0) for node in nodes],
        left,
        [child + 1 for child in left],
        [node.get("leaf_value", 0.0) for node in nodes],
    )


def fit_lightgbm(sample: Sample, objective: str, rate: float, leaves: float, leaf: float) -> Fitted:
    import lightgbm

    if len(sample.y) > _LARGE_SAMPLE:
        leaves *= _LARGE_SAMPLE_LEAVES
    settings = {
        "objective": objective,
        "learning_rate": rate,
        "num_leaves": round(leaves),
        "min_data_in_leaf": max(2, min(round(leaf), len(sample.y) // _ROOM_FOR_LEAVES)),
        "max_depth": 8,
        "max_bin": 31,
        "feature_fraction": 0.4,
        "lambda_l2": 1.0,
        "seed": sample.seed,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,
        "verbosity": -1,
    }
    booster = lightgbm.train(
        settings,
        lightgbm.Dataset(_single_precision(sample.x), sample.y, weight=sample.weights),
        _BOOSTING_ROUNDS,
    )
    return Fitted(
        lambda x: np.asarray(booster.predict(_single_precision(x), raw_score=True, num_threads=1)),
        lambda: Forest.of(
            [_lightgbm_tree(tree["tree_structure"]) for tree in booster.dump_model()["tree_info"]]
        ),
    )


def fit_xgboost(sample: Sample, objective: str, rate: float, depth: float) -> Fitted:
    import xgboost

    mean = float(sample.y.mean())
    offset = float(np.log(mean / (1 - mean))) if objective == "binary:logistic" else mean
    settings = {
        "objective": objective,
        "eta": rate,
        "max_depth": round(depth),
        "max_bin": 32,
        "colsample_bytree": 0.4,
        "subsample": 0.8,
        "base_score": mean,
        "seed": sample.seed,
        "nthread": 1,
    }
    booster = xgboost.train(
        settings,
        xgboost.DMatrix(sample.x, sample.y, weight=sample.weights, nthread=1),
        _BOOSTING_ROUNDS,
    )

    def export() -> Forest:
        model = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]
        trees = [
            Tree(
                tree["split_indices"],
                # XGBoost goes left strictly below the threshold.
                np.nextafter(np.array(tree["split_conditions"], np.float32), -np.inf).tolist(),
                tree["left_children"],
                tree["right_children"],
                tree["split_conditions"],
            )
            for tree in model["trees"]
        ]
        return Forest.of(trees, offset)

    return Fitted(lambda x: booster.inplace_predict(x, predict_type="margin").astype(float), export)


def _single_precision(x: Array) -> Any:
    """A `Forest` compares in single precision, as the other two libraries do."""
    return x.astype(np.float32)
