"""Dependency models, which turn independent uniforms into target inputs (Section 3.1).

Independent inputs, copulas and weights differ only in this map, and the estimators see nothing but
g(V, U) = f(T_u(V, U)). `analyze(..., dependency=...)` takes one.

A dependency model is the joint distribution of the inputs that it covers, so `inputs` can be a list
of names. If distributions are given, the model must draw within their supports, and the inputs that
it does not cover keep theirs. To write your own, subclass `Dependency` and implement `transform`.
"""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from kbsa import core
from kbsa._problem.labels import match, names_in, unlabel
from kbsa._types import Array, Columns
from kbsa.core import Dependency

__all__ = ["Ball", "Dependency", "Dirichlet"]


class OfNamedInputs(Dependency):
    """A joint distribution of the `inputs`, or of all, with one parameter value for each."""

    _parameter: str
    _labels: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None

    def _read(self, values: Any, inputs: Sequence[str] | None) -> Array:
        self.inputs = None if inputs is None else names_in(inputs, "`inputs`")
        self._labels, values = unlabel(values)
        return np.asarray(values, dtype=float)

    def in_order(self, names: Sequence[str]) -> Self:
        """Reorder a labelled parameter to match the inputs.

        Parameters
        ----------
        names : sequence of str
            The names of the inputs that this model covers, in order.

        Returns
        -------
        Ball or Dirichlet
            A reordered copy.
        """
        ordered, parameter = copy.copy(self), self._parameter
        what = f"`{parameter}` (to make only some inputs dependent, give `inputs=`)"
        if (columns := match(self._labels, names, what)) is not None:
            setattr(ordered, parameter, getattr(self, parameter)[np.argsort(columns)])
        return ordered


class Ball(OfNamedInputs):
    """Inputs uniform in a ball, in any dimension. Section 5.1 has `Ball(radius=c ** 0.5)`.

    Parameters
    ----------
    radius : float
        The ball's radius.
    centre : float, list, dict or Series
        The ball's centre: one number, a list in the order of `inputs`, or values by name.
    inputs : list of str, optional
        The inputs that lie in the ball; by default, all. The others keep their own distributions.
    """

    _parameter = "centre"

    def __init__(
        self, radius: float = 1.0, centre: Any = 0.0, *, inputs: Sequence[str] | None = None
    ) -> None:
        self.radius, self.centre = float(radius), self._read(centre, inputs)
        core.Ball(self.centre.size, self.radius, self.centre.ravel().tolist())  # It checks them.

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        return core.Ball(len(group + rest), self.radius, self.centre).transform(group, rest, v, u)


class Dirichlet(OfNamedInputs):
    """Fractions that sum to one, with a density proportional to prod_j x_j ** (alpha_j - 1).

    Parameters
    ----------
    alpha : float, list, dict or Series
        The positive concentration parameters: one number, a list in the order of `inputs`, or
        values by name. With 1, the fractions are uniform on the simplex.
    inputs : list of str, optional
        The inputs that are fractions; by default, all. The others keep their own distributions.
    """

    _parameter = "alpha"

    def __init__(self, alpha: Any = 1.0, *, inputs: Sequence[str] | None = None) -> None:
        self.alpha = self._read(alpha, inputs)
        core.Dirichlet(self.alpha.size, self.alpha.ravel())  # It checks them.

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        return core.Dirichlet(len(group + rest), self.alpha).transform(group, rest, v, u)
