"""Target distributions that have an exact dependency model (Section 2, and equation 10).

A weight w turns the initial density rho of the inputs into the target density w rho / E[w]
(equation 3). The target inputs are dependent in general. For a group u of them, equation (10)
writes the others as r(X_u, U), with uniforms U that are independent of X_u. Here X_u is drawn from
uniforms V too, so that a target distribution is one map T_u(V, U) of independent uniforms.

A weight that is a product of one factor for each input leaves the inputs independent, with other
distributions (Remark 1). In Section 5.2, the weight x^alpha turns a uniform distribution into
Beta(alpha + 1, 1).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

Array = NDArray[np.float64]
Columns = tuple[int, ...]
"""Positions of some of the inputs."""


class Group(NamedTuple):
    """The studied inputs u, and the others in the order pi in which they are conditioned."""

    columns: Columns
    rest: Columns


class Dependency(ABC):
    """The base class of dependency models: maps T_u(V, U) from uniforms to target inputs.

    The studied inputs depend on V alone. A subclass must implement `transform`. The other methods
    matter only for an approximate map.
    """

    dimension: int
    """The number of inputs. `core.indices` needs it, and `kbsa.analyze` does not."""

    levels = 0
    """0 for an exact map. A numerical map has the resolutions 0 to `levels`, the finest."""

    note: str | None = None
    """A note on an approximate map, which is added to the result."""

    @abstractmethod
    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        """Map independent uniforms to target inputs.

        Parameters
        ----------
        group : tuple of int
            The positions of the studied inputs.
        rest : tuple of int
            The positions of the other inputs. Each is conditioned on all before it.
        v : ndarray of shape (..., len(group))
            The uniforms that drive `group`.
        u : ndarray of shape (..., len(rest))
            The uniforms that drive `rest`. The leading axes of `v` and `u` broadcast.

        Returns
        -------
        ndarray of shape (..., d)
            The points, with the columns in the order of the inputs.
        """

    def margin(self, kernel: str) -> float:
        """Bound the bias in the indices that no resolution of the map removes.

        Parameters
        ----------
        kernel : str
            The kernel's name, such as "l1".

        Returns
        -------
        float
            The bias bound, which widens the confidence intervals. It is 0 for an exact map.
        """
        return 0.0

    def outputs(
        self,
        model: Callable[[Array], Array],
        group: Columns,
        rest: Columns,
        v: Array,
        u: Array,
        level: int,
    ) -> Array:
        """Evaluate g(V, U), the model at the transformed uniforms.

        Parameters
        ----------
        model : callable
            Maps points of shape (n, d) to outputs.
        group, rest : tuple of int
            The positions of the studied inputs, and of the others in the order of conditioning.
        v, u : ndarray of shapes (..., len(group)) and (..., len(rest))
            The uniforms that drive them.
        level : int
            The map's resolution, from 0 to `levels`.

        Returns
        -------
        ndarray
            The outputs, with the broadcast leading axes of `v` and `u`, then the model's own.
        """
        return run(model, self.transform(group, rest, v, u))


class Independent(Dependency):
    """Independent inputs. All groups share one map, and so can share model runs.

    Parameters
    ----------
    laws : list of scipy distributions
        The distribution of each input.
    """

    def __init__(self, laws: Sequence[object]) -> None:
        self.quantiles = quantile_functions(laws, "ppf", "icdf")
        self.dimension = len(self.quantiles)

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        x = room_for_points(v, u)
        # Filling whole rows first is several times faster than filling column by column.
        rows = np.empty((*u.shape[:-1], self.dimension))
        for k, j in enumerate(rest):
            rows[..., j] = self.quantiles[j](u[..., k])
        x[...] = rows
        for k, j in enumerate(group):
            x[..., j] = self.quantiles[j](v[..., k])
        return x


class Ball(Dependency):
    """Inputs that are uniform in a ball. Section 5.1 has `Ball(3, radius=c ** 0.5)`.

    Parameters
    ----------
    dimension : int
        The number of inputs.
    radius : float
        The ball's radius.
    centre : float or array_like of shape (dimension,)
        The ball's centre.
    """

    def __init__(self, dimension: int, radius: float = 1.0, centre: ArrayLike = 0.0) -> None:
        self.dimension, self.radius = dimension, float(radius)
        self.centre = _one_each(centre, dimension, "The centre of the ball")
        if not 0 < self.radius < np.inf or not np.isfinite(self.centre).all():
            raise ValueError(
                f"A ball needs a positive radius and a finite centre, not {radius} and {centre!r}."
            )

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        # Each input takes a symmetric Beta fraction of the chord that the earlier ones leave.
        x, radius = room_for_points(v, u), np.asarray(self.radius)
        for k, (j, uniform) in enumerate(zip(group + rest, one_by_one(v, u), strict=True)):
            shape = (self.dimension - k + 1) / 2
            share = special.betaincinv(shape, shape, uniform)
            x[..., j] = self.centre[j] + radius * (2 * share - 1)
            radius = radius * 2 * np.sqrt(share * (1 - share))
        return x


class Dirichlet(Dependency):
    """Fractions that sum to one, with a density proportional to prod_j x_j ** (alpha_j - 1).

    Parameters
    ----------
    dimension : int
        The number of inputs.
    alpha : float or array_like of shape (dimension,)
        The positive concentration parameters. With 1, the inputs are uniform on the simplex.
    """

    def __init__(self, dimension: int, alpha: ArrayLike = 1.0) -> None:
        self.dimension = dimension
        self.alpha = _one_each(alpha, dimension, "The alpha of the Dirichlet distribution")
        if not np.all((self.alpha > 0) & np.isfinite(self.alpha)):
            raise ValueError(
                f"Each alpha of a Dirichlet distribution must be positive, unlike {self.alpha}."
            )

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        # Each input takes a Beta fraction of what the earlier ones leave; the last takes the rest.
        x, order, left = room_for_points(v, u), list(group + rest), np.ones(())
        for k, uniform in enumerate(one_by_one(v, u)[:-1]):
            later = self.alpha[order[k + 1 :]].sum()
            share = special.betaincinv(self.alpha[order[k]], later, uniform)
            x[..., order[k]] = left * share
            left = left * (1 - share)
        x[..., order[-1]] = left
        return x


def run(model: Callable[[Array], Array], x: Array) -> Array:
    """The model's outputs at the points `x` (..., d), with the leading axes kept."""
    y = model(x.reshape(-1, x.shape[-1]))
    return y.reshape(*x.shape[:-1], *y.shape[1:])


def room_for_points(v: Array, u: Array) -> Array:
    """An empty array of the shape of T_u(v, u)."""
    return np.empty((*np.broadcast_shapes(v.shape[:-1], u.shape[:-1]), v.shape[-1] + u.shape[-1]))


def one_by_one(v: Array, u: Array) -> list[Array]:
    """Each input's uniforms, in the order of conditioning."""
    return [*np.moveaxis(v, -1, 0), *np.moveaxis(u, -1, 0)]


def quantile_functions(laws: Sequence[object], name: str, alias: str) -> list[Callable]:
    """Each distribution's method `name`, which scipy's newer distributions call `alias`."""
    if not isinstance(laws, list | tuple) or not laws:
        raise ValueError(
            f"`laws` must be a list of one scipy distribution per input, not {laws!r}."
        )
    functions = []
    for j, dist in enumerate(laws):
        try:
            functions.append(getattr(dist, name, None) or getattr(dist, alias))
            median = functions[-1](np.array([0.5]))
        except (AttributeError, TypeError):
            median = np.nan
        if np.shape(median) != (1,) or not np.isfinite(median).all():
            raise ValueError(
                f"laws[{j}] is {dist!r}, which has no finite median. Give a univariate scipy "
                "distribution with valid parameters, such as scipy.stats.uniform(0, 1)."
            )
    return functions


def groups_of(groups: Sequence[Sequence[int]] | None, dependency: Dependency) -> list[Group]:
    """Read lists of positions; by default, each input alone. The others keep their order."""
    if not isinstance(dependency, Dependency) or not hasattr(dependency, "dimension"):
        raise TypeError(
            "`dependency` must be a dependency model that has a `dimension`, such as "
            f"core.Independent(laws) or core.Ball(3), not {dependency!r}."
        )
    inputs = range(dependency.dimension)
    if groups is None:
        groups = [[j] for j in inputs]
    form = f"Each of the `groups` must be a list of different positions from 0 to {inputs[-1]}"
    if not isinstance(groups, list | tuple) or not groups:
        raise ValueError(f"{form}, as in [[0]]. It cannot be {groups!r}.")
    found = []
    for given in groups:
        members = list(given) if np.ndim(given) == 1 else []
        columns = tuple(j for j in inputs if j in members)
        if not columns or len(columns) < len(members):
            raise ValueError(f"{form}, unlike {given!r}.")
        found.append(Group(columns, tuple(j for j in inputs if j not in columns)))
    return found


def _one_each(values: ArrayLike, dimension: int, what: str) -> Array:
    if not isinstance(dimension, int | np.integer) or dimension < 1:
        raise ValueError(f"`dimension` is the number of inputs, such as 3, not {dimension!r}.")
    if np.shape(values) not in {(), (dimension,)}:
        raise ValueError(
            f"{what} has the shape {np.shape(values)}, but there are {dimension} inputs. "
            "Give one number, or one for each input."
        )
    return np.broadcast_to(np.asarray(values, dtype=float), dimension)
