"""The kernel-based sensitivity indices of Definition 2, and the bound for screening.

For a group u, a kernel k and independent copies marked with a prime,

    S       = E k(f^fo,  f^fo')  / E k(f^c, f^c')      the first-order index, equation (14)
    S_T     = E k(f^tot, f^tot') / E k(f^c, f^c')      the total index, equation (15)
    Upsilon = E k(f*,    f*')    / E k(f^c, f^c')      its upper bound, equation (16)

For a curve, both sides are first integrated over theta (equations 19 to 21). All values here are
the square roots of these, as in the paper's tables. On that scale, l2 gives Sobol' indices.

E k(A, A') is the squared norm of a moment of A (see kernels.py), so each root is a ratio of two
norms: `roots`. The folder `sampling` estimates the moments, and `indices` puts the two together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from kbsa.core.arguments import Seed, checked_model, count, documented, fraction, seed_of, trapezoid
from kbsa.core.kernels import Kernel, resolve
from kbsa.core.target_laws import Array, Dependency, groups_of

KINDS = ("first_order", "total", "upper_bound")


def roots(kernel: Kernel, moments: Array, weights: Array | None) -> Array:
    """Definition 2, from moments (replicates, rows, t, q) whose last row is that of f^c.

    The indices are integrated over theta with `weights`. Without, there is one at each theta.
    """
    return ratio(norms_of(kernel, moments, weights))


def ratio(norms: Array) -> Array:
    """The norm of each functional over that of the centred output, which comes last."""
    return norms[:-1] / norms[-1:]


def norms_of(kernel: Kernel, moments: Array, weights: Array | None) -> Array:
    """The root of E k(A, A') for each row's functional A."""
    means = over_theta(kernel.project(moments.mean(axis=0)), weights, kernel.paired)
    return np.sqrt(means.sum(axis=-1)) if kernel.paired else np.linalg.norm(means, axis=-1)


def over_theta(moments: Array, weights: Array | None, paired: bool) -> Array:
    """Join the last axes (t, q) into one vector, whose E k is the integral over theta."""
    if weights is None:
        return moments
    factors = weights if paired else np.sqrt(weights)
    return (moments * factors[:, None]).reshape(*moments.shape[:-2], -1)


def within_lemma_1(
    kernel: Kernel, value: Array, half_width: Array, kinds: slice | None = None
) -> tuple[Array, Array, Array]:
    """Values, lows and highs (groups, kinds, ...), in the order and the range of the exact indices.

    Lemma 1 has first order <= total <= upper bound. A first-order estimate above its total is
    pooled with it by inverse-variance weighting, which reduces the error of the pair.
    Fewer than three kinds are the last of `KINDS`, unless `kinds` says which.
    """
    if value.shape[1] == len(KINDS):
        first, total, bound = value.swapaxes(0, 1)
        of_first, of_total, _ = np.square(half_width).swapaxes(0, 1)
        share = of_total / np.maximum(of_first + of_total, np.finfo(float).tiny)
        total = total + share * np.maximum(first - total, 0)
        if kernel.bilinear:
            bound = 2 * total
        total = np.minimum(total, bound)
        value = np.stack([np.minimum(first, total), total, bound], axis=1)
    kinds = kinds or slice(-value.shape[1], None)
    ceilings = np.reshape(kernel.ceilings()[kinds], (-1,) + (1,) * (value.ndim - 2))
    value = np.minimum(value, ceilings)
    return value, np.maximum(value - half_width, 0), np.minimum(value + half_width, ceilings)


@dataclass(frozen=True)
class Values:
    """For each kind of index and each kernel's name, an array with a value for each group."""

    first_order: dict[str, Array]
    total: dict[str, Array]
    upper_bound: dict[str, Array]


@dataclass(frozen=True)
class Indices(Values):
    """Estimated indices with their confidence intervals, on the square-root scale.

    Attributes
    ----------
    first_order, total, upper_bound : dict of ndarray
        The estimates by kernel, with a value for each group, as in ``total["l1"]``.
    low, high, std_error : Values
        The intervals' ends and the standard errors, laid out alike, as in ``low.total["l1"]``.
    calls : int
        The number of points at which the model was run.
    half_width : float
        The largest half-width. It exceeds `tol` if the calls ran out or `tol` is unattainable.
    """

    low: Values
    high: Values
    std_error: Values
    calls: int
    half_width: float

    @classmethod
    def of(cls, found: dict[str, Array], kinds: Sequence[str], calls: int) -> "Indices":
        """Build the record from an estimator's arrays.

        Parameters
        ----------
        found : dict of ndarray of shape (4, groups, kinds)
            For each kernel's name: the estimates, lower ends, upper ends and standard errors.
        kinds : sequence of str
            The kinds of index along the last axis, such as "total".
        calls : int
            The number of model runs.

        Returns
        -------
        Indices
        """

        def by_kind(end: int) -> list[dict[str, Array]]:
            given = {
                kind: {name: numbers[end, :, k] for name, numbers in found.items()}
                for k, kind in enumerate(kinds)
            }
            return [given.get(kind, {}) for kind in KINDS]

        first_order, total, upper_bound = by_kind(0)
        widest = max(float(np.abs(numbers[:3] - numbers[0]).max()) for numbers in found.values())
        low, high, std_error = (Values(*by_kind(k)) for k in (1, 2, 3))
        return cls(first_order, total, upper_bound, low, high, std_error, calls, widest)

    def rows(self, names: Sequence[str]) -> list[dict[str, str | float]]:
        """List the indices as records, ready for `pandas.DataFrame`.

        Parameters
        ----------
        names : sequence of str
            A label for each group.

        Returns
        -------
        list of dict
            One for each index, with the keys input, kernel, kind, value, std_error, low and high.
        """
        columns = {"value": self, "std_error": self.std_error, "low": self.low, "high": self.high}
        rows = []
        for (j, name), kernel, kind in product(enumerate(names), self.upper_bound, KINDS):
            if getattr(self, kind):
                numbers = {c: getattr(values, kind)[kernel][j] for c, values in columns.items()}
                rows.append({"input": name, "kernel": kernel, "kind": kind, **numbers})
        return rows


@documented
def indices(
    model: Callable[[Array], Array],
    dependency: Dependency,
    *,
    kernels: object = ("l1", "quadratic"),
    groups: Sequence[Sequence[int]] | None = None,
    theta: ArrayLike | None = None,
    tol: float | None = None,
    calls: int | None = None,
    confidence: float = 0.95,
    rng: Seed = None,
) -> Indices:
    """Estimate the first-order and total indices and their upper bounds (Definition 2).

    Parameters
    ----------
    {model}
    {dependency}
    {kernels}
    {groups}
    {theta}
    {tol}
    {calls}
    {confidence}
    {rng}

    Returns
    -------
    Indices
        The three kinds of index for each kernel and group, each with a confidence interval.
    """
    return _sample(model, dependency, kernels, groups, theta, tol, calls, confidence, rng, False)


@documented
def upper_bounds(
    model: Callable[[Array], Array],
    dependency: Dependency,
    *,
    kernels: object = ("l1", "quadratic"),
    groups: Sequence[Sequence[int]] | None = None,
    theta: ArrayLike | None = None,
    tol: float | None = None,
    calls: int | None = None,
    confidence: float = 0.95,
    rng: Seed = None,
) -> Indices:
    """Estimate only the upper bounds of the total indices, which takes far fewer model runs.

    Parameters
    ----------
    {model}
    {dependency}
    {kernels}
    {groups}
    {theta}
    {tol}
    {calls}
    {confidence}
    {rng}

    Returns
    -------
    Indices
        The upper bounds with their confidence intervals. `first_order` and `total` are empty.
    """
    return _sample(model, dependency, kernels, groups, theta, tol, calls, confidence, rng, True)


def _sample(
    model: Callable[[Array], Array],
    dependency: Dependency,
    kernels: object,
    groups: Sequence[Sequence[int]] | None,
    theta: ArrayLike | None,
    tol: float | None,
    calls: int | None,
    confidence: float,
    rng: Seed,
    screening: bool,
) -> Indices:
    from kbsa.core.sampling import designs, stages  # They build on the definitions above.

    if tol is not None or calls is None:
        tol = fraction("tol", 0.01 if tol is None else tol, 0.01)
    weights = trapezoid(theta)
    t = len(weights)
    response = designs.Response(checked_model(model, t), dependency, resolve(kernels), t)
    sampled = stages.sample(
        response,
        groups_of(groups, dependency),
        weights,
        tol=tol,
        calls=np.inf if calls is None else count("calls", calls),
        confidence=fraction("confidence", confidence, 0.95, below=1),
        seed=seed_of(rng),
        screening=screening,
    )
    found = {
        kernel.name: np.array([*within_lemma_1(kernel, value, half_width), std_error])
        for kernel, (value, half_width, std_error) in sampled.items()
    }
    return Indices.of(found, KINDS[-1:] if screening else KINDS, response.calls)
