"""Gaussian process regression, with a Matérn 3/2 kernel.

The kernel has a length scale for each input, and optionally a few learned directions that mix
inputs. scikit-learn's process has neither those directions nor a gradient fast enough for nested
folds. `kernel_tuning` learns the kernel, and `cosine_features` makes the form that is saved.

Equation numbers are those of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006,
where K_y is the kernel matrix of the training rows with the noise added to its diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellgrade.models.learner import Fitted, Sample
from cellgrade.models.learners.cosine_features import fit_cosines
from cellgrade.models.learners.kernel_tuning import tune_kernel
from cellgrade.models.learners.matern import matern, noisy_inverse
from cellgrade.models.predictors import Array, Network
from cellgrade.models.splits import sample_rows

# The cost grows as the cube of the rows, so a larger sample is thinned.
#: The most rows that predictions rest on.
_MOST_ROWS = 2500
#: The most rows that the kernel is tuned on, by default.
_MOST_TUNING_ROWS = 448
#: Rows are predicted in blocks of up to this many, to keep the kernel matrix small.
_ROWS_AT_ONCE = 256
#: How many times the noise of each group is estimated again, where groups may differ in it.
_REWEIGHTINGS = 2


@dataclass(frozen=True)
class GaussianProcess:
    """The exact process. It holds training rows, so it lives only during training."""

    #: `x @ embedding` gives the points between which the kernel measures distances.
    embedding: Array
    #: The training rows, as such points.
    points: Array
    #: The inverse of K_y, in units in which the signal's variance is 1.
    inverse: Array
    #: `inverse @ (y - mean)`: the weight of each training row in a prediction (2.27).
    alpha: Array
    mean: float
    seed: int

    @classmethod
    def fit(
        cls,
        sample: Sample,
        directions: int = 0,
        noise_floor: float | None = None,
        rows: int = _MOST_TUNING_ROWS,
    ) -> GaussianProcess:
        """The kernel is tuned on at most `rows` rows, and has so many learned `directions`.

        With a `noise_floor`, a group that the other rows predict badly is taken to be noisier.
        """
        mean, scale = sample.y.mean(), sample.y.std() or 1.0
        tuned_on = sample_rows(sample.groups, rows, sample.seed)
        standardised = (sample.y[tuned_on] - mean) / scale
        embedding, noise = tune_kernel(sample.x[tuned_on], standardised, directions, sample.seed)

        used = sample_rows(sample.groups, _MOST_ROWS, sample.seed)
        points = sample.x[used] @ embedding
        y = sample.y[used] - mean
        kernel = matern(points, points)
        row_noise = noise if sample.weights is None else noise / sample.weights[used]
        inverse = noisy_inverse(kernel, row_noise)
        if noise_floor:
            for _ in range(_REWEIGHTINGS):
                factors = _noise_factors(inverse, y, sample.groups[used], noise_floor)
                inverse = noisy_inverse(kernel, row_noise * factors)
        return cls(embedding, points, inverse, inverse @ y, float(mean), sample.seed)

    def predict(self, x: Array) -> Array:
        return self._centred_mean_at(x @ self.embedding) + self.mean

    def _centred_mean_at(self, points: Array) -> Array:
        """The predictive mean (2.25), less the mean of the targets."""
        blocks = np.array_split(points, len(points) // _ROWS_AT_ONCE + 1)
        return np.concatenate([matern(block, self.points) @ self.alpha for block in blocks])

    def held_out(self, sample: Sample) -> Array:
        """The prediction for each training row from the other groups' rows, without refitting.

        This is the leave-one-out formula (5.12), with a group's rows in place of a single one.
        """
        used_groups = sample.groups[sample_rows(sample.groups, _MOST_ROWS, sample.seed)]
        predictions = self.predict(sample.x)
        for group in np.unique(used_groups):
            own = np.flatnonzero(used_groups == group)
            held_out_errors = np.linalg.solve(self.inverse[np.ix_(own, own)], self.alpha[own])
            alpha_due_to_group = self.inverse[:, own] @ held_out_errors
            in_group = sample.groups == group  # also the rows that thinning left out
            kernel = matern(sample.x[in_group] @ self.embedding, self.points)
            predictions[in_group] -= kernel @ alpha_due_to_group
        return predictions

    def export(self) -> Network:
        """The saved form: one network, with one hidden layer of cosines."""
        cosines = fit_cosines(self._centred_mean_at, self.points, self.alpha, self.seed)
        hidden_weights = (self.embedding @ cosines.frequencies).astype(np.float32)
        return Network(
            weights=[hidden_weights[None], cosines.amplitudes[None, :, None]],
            biases=[cosines.phases[None, None], np.full((1, 1, 1), self.mean)],
            activation="cosine",
        )


def _noise_factors(inverse: Array, y: Array, groups: NDArray, floor: float) -> Array:
    """What to multiply each row's noise by. The factors have a geometric mean of 1.

    Each is in proportion to `floor` plus the mean squared error of the row's group, where the
    average row's counts as 1.
    """
    leave_one_out_errors = inverse @ y / np.diag(inverse)  # (5.12)
    squared = leave_one_out_errors**2 + 1e-12
    _, group = np.unique(groups, return_inverse=True)
    mean_of_group = np.bincount(group, squared) / np.bincount(group)
    misfit = mean_of_group[group]
    log_factors = np.log(misfit / misfit.mean() + floor)
    return np.exp(log_factors - log_factors.mean())


def fit_process(sample: Sample, directions: int = 0, noise_floor: float | None = None) -> Fitted:
    process = GaussianProcess.fit(sample, directions, noise_floor)
    return Fitted(process.predict, process.export)
