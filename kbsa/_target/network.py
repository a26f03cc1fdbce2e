"""A neural network with one hidden layer and skip connections, for smooth regressions.

    f(x) = outer @ (1, x, sqrt(1 + (inner @ (1, x))^2))

The skip connections follow a flat border, and the hidden units a curved one.
The activation is a parabola or a kink, according to its scale. The fit is by variable projection:
`outer` is solved for by least squares, and scipy's L-BFGS searches `inner` alone.
"""

import numpy as np
from scipy import linalg, optimize

from kbsa._types import Array

STEPS, COMPONENTS = 40, 8
"""The steps of the search, and the principal components of the values that it fits. More of either
fit a little closer, and take more time."""
COLLINEAR, RIDGE = 1e-4, 1e-9
"""The share of variance below which a direction is not whitened, and the outer ridge penalty."""


class Network:
    """A fit to `values` (m, n) at `features` (p, n). Points have `weights`, rows `importance`."""

    def __init__(
        self,
        features: Array,
        values: Array,
        weights: Array,
        importance: Array,
        units: int,
        rng: np.random.Generator,
    ) -> None:
        weights = weights / weights.sum()
        centre, self._root = features @ weights, np.sqrt(weights)
        centred = (features - centre[:, None]) * self._root
        variances, axes = linalg.eigh(centred @ centred.T)
        whiten = axes / np.sqrt(variances + COLLINEAR * variances[-1] + 1e-12) @ axes.T
        self._affine = np.vstack([0 * centre, whiten]), np.append(1, -whiten @ centre)[:, None]
        x = self._linear(features)
        y = (values - (values @ weights)[:, None]) * self._root * np.sqrt(importance)[:, None]
        self._y = linalg.eigh(y @ y.T)[1][:, -COMPONENTS:].T @ y
        self._inner = rng.normal(size=(units, len(x))) / np.sqrt(len(x))
        self._inner[:, 0] = rng.normal(size=units)
        if units:
            start, options = self._inner.ravel(), {"maxiter": STEPS}
            found = optimize.minimize(self._loss, start, (x,), "L-BFGS-B", True, options=options)
            self._inner = found.x.reshape(units, -1)
        self.outer = _solve(_hidden(x, self._inner) * self._root, values * self._root)
        """The coefficients of `hidden`: a row for each value."""

    def hidden(self, features: Array) -> Array:
        """The last layer but one: shape (1 + p + units, n)."""
        return _hidden(self._linear(features), self._inner)

    def gain(self, features: Array, extra: np.ndarray) -> float:
        """The share of the fit's squared error that one `extra` function of the points removes."""
        fitted = self.hidden(features) * self._root
        without, with_it = (
            np.square(self._y - _solve(rows, self._y) @ rows).sum()
            for rows in (fitted, np.vstack([fitted, extra * self._root]))
        )
        return float(1 - with_it / without) if without else 0.0

    def _loss(self, flat: Array, x: Array) -> tuple[float, Array]:
        """The log of the squared error, and its gradient."""
        p, inner = len(x), flat.reshape(-1, len(x))
        hidden = _hidden(x, inner)
        rows = hidden * self._root
        outer = _solve(rows, self._y)
        residuals = self._y - outer @ rows
        error = np.square(residuals).sum() + 1e-300
        slopes = inner @ x / hidden[p:] * (outer[:, p:].T @ (residuals * self._root))
        return np.log(error), -2 / error * (slopes @ x.T).ravel()

    def _linear(self, features: Array) -> Array:
        """A row of ones, then the whitened features."""
        matrix, shift = self._affine
        return matrix @ features + shift


def _hidden(x: Array, inner: Array) -> Array:
    return np.vstack([x, np.sqrt(1 + np.square(inner @ x))])


def _solve(rows: Array, y: Array) -> np.ndarray:
    return np.linalg.solve(rows @ rows.T + RIDGE * np.eye(len(rows)), rows @ y.T).T
