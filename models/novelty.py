"""How unlike the training cells a test is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cellgrade.models.predictors import Array

#: The cause, in a row's `out_of_distribution`, that its response is unlike the training tests.
NOVEL = "novel"

# A component needs enough rows for its covariance, and enough cells not to describe one of them.
_ROWS_A_COMPONENT, _GROUPS_A_COMPONENT, _MOST_COMPONENTS = 100, 5, 8
#: Rows are clipped at so many standard deviations, so that a wild one gets no component of its own.
_OUTLIER = 3.0
#: Each component's covariance is drawn towards the pooled one, which counts as so many rows.
_POOLED_ROWS = 5
# Added to each variance: a floor, more for few rows a dimension, and more for few cells.
_RIDGE, _RIDGE_FEW_ROWS, _RIDGE_FEW_GROUPS = 0.003, 0.5, 0.3
#: This share of the held-out tests lies within the limit.
_KNOWN_SHARE = 0.975
#: But the limit is at most so many times their upper quartile. Otherwise a few odd cells could
#: widen it until it admits another type of cell.
_MOST_QUARTILES = 4
#: Few groups underrate the spread, so the limit grows by this over the number of groups.
_MARGIN_GROUPS = 2


@dataclass(frozen=True)
class NoveltyModel:
    """A Gaussian mixture over the inputs. It holds means and covariances, and no rows."""

    means: Array
    #: For each component, the matrix that turns `x - mean` into independent unit variables.
    whiteners: Array

    @classmethod
    def fit(cls, x: Array, groups: int, seed: int) -> NoveltyModel:
        from sklearn.cluster import KMeans

        rows, width = x.shape
        count = min(rows // _ROWS_A_COMPONENT, groups // _GROUPS_A_COMPONENT, _MOST_COMPONENTS)
        k_means = KMeans(max(count, 1), n_init=1, random_state=seed)
        labels = k_means.fit_predict(x.clip(-_OUTLIER, _OUTLIER))
        _, cluster = np.unique(labels, return_inverse=True)  # numbered without gaps
        centres = np.array([x[cluster == number].mean(axis=0) for number in np.unique(cluster)])
        within = x - centres[cluster]
        pooled = _POOLED_ROWS * (within.T @ within / rows)
        ridge = _RIDGE + _RIDGE_FEW_ROWS * (width / rows) ** 2 + _RIDGE_FEW_GROUPS / groups
        whiteners = []
        for number in np.unique(cluster):
            own = within[cluster == number]
            covariance = (own.T @ own + pooled) / (len(own) - 1 + _POOLED_ROWS)
            precision = np.linalg.inv(covariance + min(ridge, 1.0) * np.eye(width))
            whiteners.append(np.linalg.cholesky(precision))
        return cls(centres, np.array(whiteners))

    def _squared_distances(self, x: Array) -> Array:
        """Squared Mahalanobis distances: a row for each component, a column for each test."""
        components = zip(self.means, self.whiteners, strict=True)
        whitened = ((x - mean) @ whitener for mean, whitener in components)
        return np.array([np.einsum("ij,ij->i", z, z) for z in whitened])

    def distance(self, x: Array) -> Array:
        """The root mean square Mahalanobis distance to the nearest component."""
        return np.sqrt(self._squared_distances(x).min(axis=0) / x.shape[1])

    def likeliest_step(self, x: Array, direction: Array) -> Array:
        """The multiple of its `direction` that, added to a row, brings it nearest a component."""
        start = (x - self.means[:, None]) @ self.whiteners
        along = direction @ self.whiteners
        # For each component, the least-squares solution of start + step * along = 0.
        steps = -(start * along).sum(axis=2) / np.maximum((along**2).sum(axis=2), 1e-12)
        moved = start + steps[..., None] * along
        nearest = (moved**2).sum(axis=2).argmin(axis=0)
        return steps[nearest, np.arange(len(x))]

    def log_density(self, x: Array) -> Array:
        """That of the likeliest component, up to a constant."""
        log_peaks = np.linalg.slogdet(self.whiteners)[1][:, None]
        return (log_peaks - self._squared_distances(x) / 2).max(axis=0)


def novelty_limit(distances: Array, groups: int) -> float:
    """The distance past which a test is out of distribution, from those of held-out tests."""
    upper_quartile, edge = np.quantile(distances, [0.75, _KNOWN_SHARE])
    return float((1 + _MARGIN_GROUPS / groups) * min(edge, _MOST_QUARTILES * upper_quartile))
