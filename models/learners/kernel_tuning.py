"""Tuning a Gaussian process's kernel, by its marginal likelihood and a weak prior.

    K_y = signal variance * matern(points, points) + noise variance * I
    points = x @ embedding

The embedding divides each input by its length scale, and may add a few learned directions that mix
inputs: the factor analysis distance (5.2). The hyperparameters `theta` are, in order: the log of
each inverse length scale, the log of the signal variance, the log of the noise variance, and the
weights of the directions.

Equation numbers are those of Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from cellgrade.models.learners.matern import invert_in_place, scaled_distances
from cellgrade.models.predictors import Array

#: The likelihood is evaluated about so many times. Stopping early also restrains the length scales.
_EVALUATIONS = 20

# The prior is normal in `theta`, and is meant for inputs and targets of unit variance.
#: The expected length scale, as a multiple of the root of the number of inputs: a smooth function.
_PRIOR_LENGTH_SCALE = 1.5
#: The expected variance of the noise, beside 1 for the signal.
_PRIOR_NOISE = 0.1
#: One over the prior variance of each logarithm. That of each weight of a direction is 1.
_PRIOR_PRECISION = 0.3

#: The standard deviation of the random weights from which the directions start.
_DIRECTION_START = 0.3
#: The directions act on whitened inputs, scaled down to this size.
_DIRECTION_SCALE = 0.1
#: Added to each variance before whitening, so that a nearly constant mixture is not magnified.
_WHITENING_RIDGE = 0.02

# Within these bounds the kernel matrix stays positive definite in floating point.
_LOG_INVERSE_LENGTH_BOUNDS = (-9, 3)
_LOG_SIGNAL_BOUNDS = (-5, 5)
_LOG_NOISE_BOUNDS = (-7, 2)
_DIRECTION_BOUNDS = (-30, 30)


def tune_kernel(x: Array, y: Array, directions: int, seed: int) -> tuple[Array, float]:
    """The most probable embedding, and the ratio of the noise's variance to the signal's."""
    posterior = _KernelPosterior(x, y, directions)
    theta = optimize.minimize(
        posterior.loss_and_gradient,
        posterior.start(seed),
        jac=True,
        method="L-BFGS-B",
        bounds=posterior.bounds(),
        options={"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS},
    ).x
    log_signal, log_noise = posterior.log_variances(theta)
    return posterior.embedding(theta), float(np.exp(log_noise - log_signal))


class _KernelPosterior:
    """How probable a `theta` is, given the training rows."""

    def __init__(self, x: Array, y: Array, directions: int) -> None:
        rows, inputs = x.shape
        self._x, self._y = x, y
        self._inputs, self._directions = inputs, directions
        self._logarithms = inputs + 2  # how many entries of `theta` come before the weights
        self._weights = inputs * directions

        variances, axes = np.linalg.eigh(x.T @ x / rows)
        deviations = np.sqrt(variances.clip(0) + _WHITENING_RIDGE)
        self._whitener = (_DIRECTION_SCALE * axes / deviations) @ axes.T
        self._whitened_inputs = self._whitener @ x.T  # one column for each row of `x`

        log_inverse_lengths = np.full(inputs, -np.log(_PRIOR_LENGTH_SCALE * inputs**0.5))
        log_signal, log_noise = 0, np.log(_PRIOR_NOISE)
        self._prior_mean = np.r_[
            log_inverse_lengths, log_signal, log_noise, np.zeros(self._weights)
        ]
        self._prior_precision = np.r_[
            np.full(self._logarithms, _PRIOR_PRECISION), np.ones(self._weights)
        ]

        # Most of training is spent in `_likelihood`, so its square matrices are allocated once.
        self._kernel_buffer, self._decay_buffer = np.empty((2, rows, rows))

    def start(self, seed: int) -> Array:
        """The prior's mean, but with random directions: at zero they would have no gradient."""
        weights = np.random.default_rng(seed).normal(0, _DIRECTION_START, self._weights)
        return np.r_[self._prior_mean[: self._logarithms], weights]

    def bounds(self) -> list[tuple[int, int]]:
        return (
            [_LOG_INVERSE_LENGTH_BOUNDS] * self._inputs
            + [_LOG_SIGNAL_BOUNDS, _LOG_NOISE_BOUNDS]
            + [_DIRECTION_BOUNDS] * self._weights
        )

    def embedding(self, theta: Array) -> Array:
        """A matrix with a row for each input, and a column for each input and each direction."""
        inverse_lengths = np.exp(theta[: self._inputs])
        weights = theta[self._logarithms :].reshape(self._inputs, self._directions)
        return np.c_[np.diag(inverse_lengths), self._whitener @ weights]

    def log_variances(self, theta: Array) -> tuple[float, float]:
        """That of the signal, and that of the noise."""
        return float(theta[self._inputs]), float(theta[self._inputs + 1])

    def loss_and_gradient(self, theta: Array) -> tuple[float, Array]:
        """The negative log posterior, less a constant: the likelihood (5.8) and the prior."""
        data_fit, complexity, likelihood_gradient = self._likelihood(theta)
        from_prior = theta - self._prior_mean
        prior_penalty = float(self._prior_precision @ from_prior**2)
        loss = 0.5 * (data_fit + prior_penalty) + complexity
        return loss, likelihood_gradient + self._prior_precision * from_prior

    def _likelihood(self, theta: Array) -> tuple[float, float, Array]:
        """The data fit y' K_y⁻¹ y, the complexity ½ log |K_y|, and the gradient of the loss.

        The loss is half the data fit plus the complexity. With alpha = K_y⁻¹ y, its derivative by
        any hyperparameter is ½ trace((K_y⁻¹ - alpha alpha') dK_y), from (5.9).
        """
        y = self._y
        log_signal, log_noise = self.log_variances(theta)
        noise = np.exp(log_noise)
        points = self._x @ self.embedding(theta)

        # decay = signal variance * exp(-d), and kernel = (1 + d) * decay, each worked out in place.
        distance = scaled_distances(points, points, out=self._kernel_buffer)
        decay = np.subtract(log_signal, distance, out=self._decay_buffer)
        np.exp(decay, out=decay)
        kernel = np.add(distance, 1, out=distance)
        kernel *= decay

        triangle, complexity = invert_in_place(kernel, noise)  # K_y⁻¹ = triangle + triangle.T
        alpha = triangle @ y + y @ triangle
        data_fit = float(y @ alpha)

        by_log_noise = noise * (np.trace(triangle) - alpha @ alpha / 2)
        # Raising both variances together multiplies K_y, so that dK_y is K_y itself.
        by_both_variances = (len(y) - data_fit) / 2
        by_log_signal = by_both_variances - by_log_noise
        # The other hyperparameters act by moving the points, so the chain rule applies.
        by_points = _gradient_by_points(points, triangle, alpha, decay)
        by_log_inverse_lengths = (by_points * points).sum(axis=0)[: self._inputs]
        by_weights = self._whitened_inputs @ by_points[:, self._inputs :]
        gradient = np.r_[by_log_inverse_lengths, by_log_signal, by_log_noise, by_weights.ravel()]
        return data_fit, complexity, gradient


def _gradient_by_points(points: Array, triangle: Array, alpha: Array, decay: Array) -> Array:
    """The derivative of the loss by each coordinate of each point. `triangle` is overwritten.

    The kernel between points i and j has the derivative -3 decay[i, j] (point i - point j) by
    point i. With W = (K_y⁻¹ - alpha alpha') * decay, entry by entry, (5.9) then becomes

        -3 (point i * sum of W[i, j] - sum of W[i, j] * point j), both sums over j.

    W is never formed, as that would take another square matrix.
    """
    # With a column of ones beside the points, one product with W gives both sums.
    points_and_ones = np.c_[points, np.ones(len(points))]
    triangle *= decay
    inverse_term = triangle @ points_and_ones + triangle.T @ points_and_ones
    alpha_term = alpha[:, None] * (decay @ (alpha[:, None] * points_and_ones))
    sums = inverse_term - alpha_term
    weighted_points, total_weight = sums[:, :-1], sums[:, -1:]
    return -3 * (total_weight * points - weighted_points)
