"""The user's inputs, weight, copula and dependency model, checked and sorted by what is exact."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from kbsa._problem.marginal import Marginal
from kbsa._problem.settings import Inputs
from kbsa._problem.weight import Factors, input_weight, weight_values
from kbsa._target.density import (
    Density,
    copula_density,
    latent,
    scores_of,
)
from kbsa._target.numerical import Numerical
from kbsa._target.tilted import Tilted
from kbsa._types import Array, Columns
from kbsa.copulas import Gaussian, Student
from kbsa.core import CopulaMap, Dependency, Independent
from kbsa.core import copulas as core_copulas
from kbsa.core.target_laws import run
from kbsa.dependencies import OfNamedInputs

MOST_INPUTS = 64
"""The most inputs under a weight or a copula that has no exact map."""


class Estimated(Gaussian):
    """The copula of a table's columns. Their observed values stand for continuous distributions."""


class TargetDistribution:
    """The target distribution of Proposition 1, for a `weight` that is bound to its names."""

    def __init__(self, inputs: Inputs, weight: Factors, copula: Any) -> None:
        if isinstance(copula, Gaussian):
            copula = copula.in_order(inputs.names)
        self.inputs, self.copula = inputs, copula
        factors = _factors(inputs, weight)
        on_one = tuple(partial(_one_factor, inputs, j, f) for j, fs in factors.items() for f in fs)
        self.weight = replace(weight, products=(), on_inputs=on_one + weight.on_inputs)
        self.marginals: list[Marginal | Tilted] = list(inputs.marginals)
        self.mass = 1.0
        """The mean of the factors that `marginals` have absorbed."""
        if copula is None:
            for j, functions in factors.items():
                self.marginals[j] = dist = Tilted(inputs.names[j], inputs.marginals[j], functions)
                self.mass *= dist.mass
            self.rest = replace(weight, products=())
            """The part of the weight that `marginals` have not absorbed."""
        else:
            if not isinstance(copula, Estimated):
                _check_copula(inputs, copula)
            self.rest = self.weight
        self.exact = self.rest == Factors() and (copula is None or isinstance(copula, Gaussian))
        if not self.exact and len(inputs.names) > MOST_INPUTS:
            raise ValueError(
                f"There are {len(inputs.names)} inputs; the limit for a numerical dependency model "
                f"is {MOST_INPUTS}. Screen them first, or use kbsa.weights.product."
            )

    @cached_property
    def density(self) -> Density:
        return Density(self.inputs.names, self.marginals, self.copula, self.rest)

    @cached_property
    def dependency(self) -> Dependency:
        """The dependency model of a distribution that is `exact`."""
        if self.copula is None:
            return Independent(self.marginals)
        return CopulaMap(self.inputs.marginals, self.copula)

    def without_model(self, weight: Factors, x: Array) -> Array:
        """The copula's density at the points (n, d), times the part of `weight` on the inputs."""
        w = input_weight(weight, x)
        if self.copula is not None:
            z = np.column_stack(list(map(scores_of, self.inputs.marginals, x.T)))
            w *= copula_density(self.copula, latent(self.copula, z))
        return w

    def conditional(self, weight: Factors, known: Columns, values: Array) -> Density:
        """The density of the other inputs where the `known` ones have these `values`."""
        rest = [j for j in range(len(self.marginals)) if j not in known]

        def ratio(x: Array) -> Array:
            return self.without_model(weight, completed(known, values, x))

        names, marginals = [self.inputs.names[j] for j in rest], [self.marginals[j] for j in rest]
        return Density(names, marginals, None, Factors(on_inputs=(ratio,)))

    def given(
        self, dependency: Dependency, group: Columns, rest: Columns, x: Array, u: Array
    ) -> Array:
        """The points (x, r(x, u)), from values (..., len(group)) and uniforms (..., len(rest)).

        The leading axes broadcast. The rest is NaN where the target distribution has no mass at x.
        """
        if isinstance(dependency, Numerical):
            return dependency.given(group, rest, x, u)
        v = np.full(x.shape, 0.5)  # Under independence, the rest do not depend on it.
        if isinstance(dependency, CopulaMap):
            z = [scores_of(self.inputs.marginals[j], x[..., k]) for k, j in enumerate(group)]
            v = dependency.copula.uniforms(group, np.stack(z, axis=-1)).clip(1e-300, 1 - 1e-16)
        points = dependency.transform(group, rest, v, u)
        points[..., group] = x
        return points


def completed(known: Columns, values: Array, others: Array) -> Array:
    """The points (n, d) that have these `values` of the `known` inputs, and the `others`."""
    points = np.empty((len(others), len(known) + others.shape[1]))
    points[:, known], points[:, np.delete(range(points.shape[1]), known)] = values, others
    return points


def dependent_inputs(dependency: Dependency, inputs: int) -> Columns:
    """The positions of the dependent inputs. Each other input is independent of all the rest."""
    if isinstance(dependency, UsersDependency):
        return tuple(
            dependency.dependent[j]
            for j in dependent_inputs(dependency.dependency, len(dependency.dependent))
        )
    if isinstance(dependency, Numerical):
        return dependency.dependent
    if isinstance(dependency, CopulaMap) and not isinstance(
        dependency.copula, core_copulas.Student
    ):
        counts = np.count_nonzero(dependency.copula.correlation, axis=0)
        return tuple(np.flatnonzero(counts > 1).tolist())
    return () if isinstance(dependency, Independent) or inputs == 1 else tuple(range(inputs))


def _factors(inputs: Inputs, weight: Factors) -> dict[int, list[Any]]:
    """The factors of the product weights, for each input that has any."""
    found: dict[int, list[Any]] = {}
    for labels, factors in weight.products:
        if labels is not None:
            pairs = list(zip(inputs.columns(labels, "the weight"), factors, strict=True))
        elif len(factors) == len(inputs.names):
            pairs = list(enumerate(factors))
        else:
            raise ValueError(
                f"The product weight has {len(factors)} factors for {len(inputs.names)} inputs. "
                "Give one for each input, with None for no factor, or a dict by name."
            )
        for j, factor in pairs:
            if factor is not None:
                found.setdefault(j, []).append(factor)
    return found


def _one_factor(inputs: Inputs, j: int, factor: Any, x: Array) -> Array:
    return weight_values(factor, x[:, j], f"The weight's factor for {inputs.names[j]!r}")


def _check_margins(inputs: Inputs, copula: Any) -> None:
    """Integrate the density, to refuse a distribution that is given in place of its copula.

    A margin must be off by 5 standard errors and by 0.01, or the mass by a factor of 2, as the
    points miss some mass in a true copula's corners. If the estimate is too noisy, it passes.
    """
    u = qmc.Sobol(len(inputs.names), rng=0).random(2**16).clip(1e-12, 1 - 1e-12)
    density = weight_values(copula.pdf, u, "The copula's density")
    shares, levels = density / (density.sum() or 1), np.arange(1, 8) / 8
    error = np.linalg.norm(shares) / 2
    if error > 0.02:
        return
    gaps = np.abs([shares @ (u < level) - level for level in levels]).max(axis=0)
    if not 0.5 < density.mean() < 2:
        fault = f"its `pdf` integrates to {density.mean():.3g} over the unit cube, not 1"
    elif gaps.max() > max(5 * error, 0.01):
        fault = f"the marginal CDF of {inputs.names[gaps.argmax()]!r} is off by {gaps.max():.2g}"
    else:
        return
    raise ValueError(
        f"`copula` is not a copula, as its margins are not uniform on (0, 1): {fault}. For a "
        "multivariate normal distribution, give kbsa.copulas.Gaussian(correlation) and normal "
        "inputs. For another density of the inputs, give it as a `weight`."
    )


def _check_copula(inputs: Inputs, copula: Any) -> None:
    alone = np.zeros(len(inputs.names), dtype=bool)
    if isinstance(copula, Gaussian):
        if len(copula.correlation) != len(alone):
            raise ValueError(
                f"The copula's correlation matrix has {len(copula.correlation)} rows, but there "
                f"are {len(alone)} inputs. Give a row for each, with 0 for no correlation."
            )
        if not isinstance(copula, Student):
            alone = np.count_nonzero(copula.correlation, axis=0) == 1
    elif not callable(getattr(copula, "pdf", None)):
        raise TypeError(
            "`copula` must come from kbsa.copulas, as in Gaussian(correlation), or have a method "
            f"`pdf(u)`. It cannot be {copula!r}."
        )
    else:
        _check_margins(inputs, copula)
    for name, dist, uncorrelated in zip(inputs.names, inputs.marginals, alone, strict=True):
        if dist.discrete and not uncorrelated:
            raise ValueError(
                f"The input {name!r} is {'fixed' if dist.fixed else 'discrete'}, and a copula only "
                "joins continuous inputs. Give it no correlation in a Gaussian copula, or give a "
                "continuous input and round it in the model."
            )


class UsersDependency(Dependency):
    """`dependency` draws the `dependent` inputs, within their ranges. Others stay as given."""

    def __init__(self, dependency: Dependency, dependent: Columns, inputs: Inputs) -> None:
        self.dependency, self.dependent, self.inputs = dependency, dependent, inputs
        self.levels = dependency.levels

    @property
    def note(self) -> str | None:  # type: ignore[override]
        if not self.inputs.marginals:
            return self.dependency.note
        names = [self.inputs.names[j] for j in self.dependent]
        own = f"The dependency model draws {names}; their own distributions only set their ranges."
        return f"{self.dependency.note} {own}" if self.dependency.note else own

    def margin(self, kernel: str) -> float:
        return self.dependency.margin(kernel)

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        return self.outputs(lambda x: x, group, rest, v, u, self.levels)

    def outputs(
        self,
        model: Callable[[Array], Array],
        group: Columns,
        rest: Columns,
        v: Array,
        u: Array,
        level: int,
    ) -> Array:
        marginals, d = self.inputs.marginals, len(self.inputs.names)
        if self.dependent == tuple(range(d)):
            return self.dependency.outputs(lambda x: model(self._held(x)), group, rest, v, u, level)
        x = np.empty((*np.broadcast_shapes(v.shape[:-1], u.shape[:-1]), d))
        for columns, uniforms in (group, v), (rest, u):
            for k, j in enumerate(columns):
                if j not in self.dependent:
                    x[..., j] = marginals[j].ppf(uniforms[..., k])
        x[..., self.dependent] = self.dependency.transform(
            tuple(self.dependent.index(j) for j in group if j in self.dependent),
            tuple(self.dependent.index(j) for j in rest if j in self.dependent),
            v[..., np.isin(group, self.dependent)],
            u[..., np.isin(rest, self.dependent)],
        )
        return run(lambda points: model(self._held(points)), x)

    def _held(self, x: Array) -> Array:
        """The points (n, d), unless one lies outside an input's distribution."""
        faults = []
        for j in self.dependent if self.inputs.marginals else ():
            outside = x[self.inputs.marginals[j].excludes(x[:, j]), j]
            if outside.size:
                faults.append(f"{self.inputs.names[j]!r} at {outside[0]:.6g}")
        if faults:
            raise ValueError(
                f"The dependency model draws {', '.join(faults)}, outside the distribution given "
                "in `inputs`. Widen that distribution, or name the dependent inputs, as in "
                "Dirichlet(inputs=[...]): the others then keep their distributions."
            )
        return x


def given_dependency(
    dependency: object, inputs: Inputs, weight: object, copula: object
) -> Dependency:
    """The user's own dependency model, checked."""
    if not isinstance(dependency, Dependency):
        raise TypeError(
            "`dependency` must be a dependency model, such as kbsa.dependencies.Ball() or an "
            f"instance of your own subclass of kbsa.dependencies.Dependency, not {dependency!r}."
        )
    if weight is not None or copula is not None:
        raise ValueError(
            "A dependency model is the joint distribution of the target inputs, so it takes no "
            "`weight` or `copula`. Give either `dependency`, or a weight and a copula."
        )
    dependent = tuple(range(len(inputs.names)))
    if isinstance(dependency, OfNamedInputs):
        dependent = inputs.columns(dependency.inputs or inputs.names, "the dependency model")
        dependency = dependency.in_order([inputs.names[j] for j in dependent])
    if (dimension := getattr(dependency, "dimension", len(dependent))) != len(dependent):
        raise ValueError(
            f"The dependency model has dimension {dimension} for {len(dependent)} inputs."
        )
    if not inputs.marginals and len(dependent) < len(inputs.names):
        free = [name for j, name in enumerate(inputs.names) if j not in dependent]
        raise ValueError(
            f"The dependency model does not cover {free}, and `inputs` has only names. Give a dict "
            "of distributions; for a dependent input, the distribution only sets its range."
        )
    return UsersDependency(dependency, dependent, inputs)
