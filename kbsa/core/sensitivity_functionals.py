"""The four sensitivity functionals of Section 3.1.

With a dependency model, the output is g(V, U) = f(T_u(V, U)), in which V drives the studied inputs
and U all that is left. A functional is g less one of its conditional means. Each function below
takes a table (..., a, b) of g, with a row for each of a values of V and a column for each of b
values of U. A mean over U is then a mean along a row, and a mean over V one down a column.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kbsa.core.arguments import Seed, checked_model, count, documented, seed_of
from kbsa.core.sampling.points import sobol
from kbsa.core.target_laws import Array, Dependency, groups_of


def first_order(table: Array) -> Array:
    """f^fo = E_U[g] - E[g], equation (11): the group's main effect. Shape (..., a, 1)."""
    rows = _mean_over_u(table)
    return rows - _mean_over_v(rows)


def total(table: Array) -> Array:
    """f^tot = g - E_V[g], equation (12): the group's effect with all its interactions."""
    return table - _mean_over_v(table)


def centred(table: Array) -> Array:
    """f^c = g - E[g]: the whole variation, against which the others are measured."""
    return table - _mean_over_v(_mean_over_u(table))


def starred(table: Array, other: Array) -> Array:
    """f* = g(V, U) - g(V', U), from a second table with other rows. It needs no mean."""
    return table - other


def _mean_over_u(table: Array) -> Array:
    return np.einsum("...ab->...a", table)[..., None] / table.shape[-1]  # Quicker than `mean`.


def _mean_over_v(table: Array) -> Array:
    return np.einsum("...ab->...b", table)[..., None, :] / table.shape[-2]


@dataclass(frozen=True)
class Functionals:
    """The functionals at n values of V and n of U. Any axes of the model's outputs come last."""

    inputs: Array
    """The target inputs (n, n, d). The group's own are the same along each row."""
    first_order: Array
    """Shape (n,), as it depends on the row alone. The others have the shape (n, n)."""
    total: Array
    centred: Array
    starred: Array
    """Row i minus row i + n // 2, with the row numbers taken modulo n."""


@documented
def functionals(
    model: Callable[[Array], Array],
    dependency: Dependency,
    group: Sequence[int],
    *,
    n: int = 256,
    rng: Seed = None,
) -> Functionals:
    """Tabulate the four sensitivity functionals of one group of inputs (Section 3.1).

    Parameters
    ----------
    {model}
    {dependency}
    group : list of int
        The positions of the inputs to study.
    n : int
        The number of values of V, and of U. The model is run at n^2 points.
    {rng}

    Returns
    -------
    Functionals
        The arrays `first_order` (n,), `total`, `centred` and `starred` (n, n), each followed by any
        axes of the outputs, and the points `inputs` (n, n, d).

    Examples
    --------
    >>> import numpy as np
    >>> import kbsa
    >>> found = kbsa.core.functionals(lambda x: (x**2).sum(axis=1), kbsa.core.Ball(3), [0], rng=0)
    >>> x1 = found.inputs[:, 0, 0]
    >>> np.allclose(found.first_order, (x1**2 - 1 / 5) / 2, atol=0.005)
    True
    """
    ((columns, rest),) = groups_of([group], dependency)
    n, seed = count("n", n), seed_of(rng)
    (v,) = sobol([seed, 0], [0], 0, n, len(columns))
    (u,) = sobol([seed, 1], [0], 0, n, len(rest))
    v = np.random.default_rng(seed).permutation(v)  # So that the rows of f* are paired at random.
    x = dependency.transform(columns, rest, v[:, None], u)
    y = checked_model(model)(x.reshape(n * n, -1))
    table = np.moveaxis(y, 0, -1).reshape(*y.shape[1:], n, n)

    def outputs_last(values: Array) -> Array:
        return np.moveaxis(values, (-2, -1), (0, 1))

    return Functionals(
        inputs=x,
        first_order=outputs_last(first_order(table))[:, 0],
        total=outputs_last(total(table)),
        centred=outputs_last(centred(table)),
        starred=outputs_last(starred(table, np.roll(table, -(n // 2), axis=-2))),
    )
