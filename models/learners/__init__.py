"""The learners that `params.yaml` can name."""

from __future__ import annotations

from functools import partial

from cellgrade.models.learner import Learner, Range
from cellgrade.models.learners.gaussian_process import fit_process
from cellgrade.models.learners.linear import constant, fit_logistic, fit_offset, fit_ridge
from cellgrade.models.learners.neural import fit_networks
from cellgrade.models.learners.trees import fit_extra_trees, fit_lightgbm, fit_xgboost

# The settings that are tuned. `trees.py` says what each of the trees' means.
_PENALTY = {"alpha": Range(10, 0.1, 300)}
_FOREST = {"leaf": Range(2, 2, 8), "share": Range(0.3, 0.1, 0.6)}
_RATE = Range(0.08, 0.03, 0.2)
_LIGHTGBM = {"rate": _RATE, "leaves": Range(12, 4, 24), "leaf": Range(12, 4, 40)}
_XGBOOST = {"rate": _RATE, "depth": Range(3, 2, 5)}

LEARNERS: dict[str, Learner] = {
    # The processes tune their own kernels, by marginal likelihood.
    "gaussian-process": Learner(fit_process, view="plain"),
    "gaussian-process-mixed": Learner(partial(fit_process, directions=2), view="plain"),
    "gaussian-process-detail": Learner(partial(fit_process, directions=2), view="detail"),
    "gaussian-process-whitened": Learner(fit_process, view="whitened"),
    "gaussian-process-robust": Learner(partial(fit_process, noise_floor=0.3), view="detrended"),
    "neural": Learner(fit_networks, view="detrended"),
    "ridge": Learner(fit_ridge, _PENALTY),
    "extra-trees": Learner(fit_extra_trees, _FOREST),
    "lightgbm": Learner(partial(fit_lightgbm, objective="regression"), _LIGHTGBM),
    "xgboost": Learner(partial(fit_xgboost, objective="reg:squarederror"), _XGBOOST),
    "logistic-classifier": Learner(fit_logistic, _PENALTY, "plain", classifier=True),
    "extra-trees-classifier": Learner(fit_extra_trees, _FOREST, "plain", classifier=True),
    "lightgbm-classifier": Learner(
        partial(fit_lightgbm, objective="binary"), _LIGHTGBM, "plain", classifier=True
    ),
    "xgboost-classifier": Learner(
        partial(fit_xgboost, objective="binary:logistic"), _XGBOOST, "plain", classifier=True
    ),
    "base": Learner(partial(constant, value=0.0), corrects_base=True),
    "base-offset": Learner(fit_offset, corrects_base=True),
    "base-gaussian-process": Learner(fit_process, view="plain", corrects_base=True),
}
