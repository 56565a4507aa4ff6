import numpy as np
import pytest
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from cellgrade.models.learners.kernel_tuning import _KernelPosterior

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 3))
Y = np.sin(X[:, 0]) + RANDOM.normal(0, 0.2, len(X))


@pytest.mark.parametrize("directions", [0, 2])
def test_the_gradient_is_that_of_the_loss(directions):
    posterior = _KernelPosterior(X, Y, directions)
    theta = posterior.start(seed=0) + 0.4
    numerical = optimize.approx_fprime(theta, lambda at: posterior.loss_and_gradient(at)[0], 1e-6)
    assert posterior.loss_and_gradient(theta)[1] == pytest.approx(numerical, abs=1e-3)


def test_the_likelihood_is_that_of_scikit_learn():
    lengths, signal, noise = np.array([0.8, 2.0, 5.0]), 1.7, 0.05
    kernel = signal * Matern(lengths, nu=1.5) + WhiteKernel(noise)
    reference = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, Y)
    theta = np.log([*(1 / lengths), signal, noise])
    data_fit, complexity, _ = _KernelPosterior(X, Y, 0)._likelihood(theta)
    log_likelihood = -data_fit / 2 - complexity - len(Y) / 2 * np.log(2 * np.pi)
    assert log_likelihood == pytest.approx(reference.log_marginal_likelihood())
