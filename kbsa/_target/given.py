"""A dependency model that the user gives, beside the laws that the user gives."""

from collections.abc import Callable

import numpy as np

from kbsa._problem.inputs import Inputs
from kbsa._types import Array, Columns
from kbsa.core.target_laws import run
from kbsa.dependencies import Dependency, OfNamedInputs


class Given(Dependency):
    """`dependency` draws the inputs `tied`, within their laws. The others keep their laws."""

    def __init__(self, dependency: Dependency, tied: Columns, inputs: Inputs) -> None:
        self.dependency, self.tied, self.inputs = dependency, tied, inputs
        self.levels = dependency.levels

    @property
    def note(self) -> str | None:  # type: ignore[override]
        if not self.inputs.marginals:
            return self.dependency.note
        names = [self.inputs.names[j] for j in self.tied]
        own = f"The dependency model draws {names}; the laws given for them only set their ranges."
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
        if self.tied == tuple(range(d)):
            return self.dependency.outputs(lambda x: model(self._held(x)), group, rest, v, u, level)
        x = np.empty((*np.broadcast_shapes(v.shape[:-1], u.shape[:-1]), d))
        for columns, uniforms in (group, v), (rest, u):
            for k, j in enumerate(columns):
                if j not in self.tied:
                    x[..., j] = marginals[j].ppf(uniforms[..., k])
        x[..., self.tied] = self.dependency.transform(
            tuple(self.tied.index(j) for j in group if j in self.tied),
            tuple(self.tied.index(j) for j in rest if j in self.tied),
            v[..., np.isin(group, self.tied)],
            u[..., np.isin(rest, self.tied)],
        )
        return run(lambda points: model(self._held(points)), x)

    def _held(self, x: Array) -> Array:
        """The points (n, d), unless one lies outside an input's law."""
        faults = []
        for j in self.tied if self.inputs.marginals else ():
            outside = x[self.inputs.marginals[j].excludes(x[:, j]), j]
            if outside.size:
                faults.append(f"{self.inputs.names[j]!r} at {outside[0]:.6g}")
        if faults:
            raise ValueError(
                f"The dependency model draws {', '.join(faults)}, outside the law given in "
                "`inputs`. Widen that law, or name the inputs that the dependency model is to tie, "
                "as in Dirichlet(inputs=[...]): the others then keep their laws."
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
            "A dependency model is the whole law of the target inputs, so it takes no `weight` or "
            "`copula`. Give either `dependency`, or the inputs' laws with a weight and a copula."
        )
    tied = tuple(range(len(inputs.names)))
    if isinstance(dependency, OfNamedInputs):
        tied = inputs.columns(dependency.inputs or inputs.names, "the dependency model")
        dependency = dependency.in_order([inputs.names[j] for j in tied])
    if (dimension := getattr(dependency, "dimension", len(tied))) != len(tied):
        raise ValueError(
            f"The dependency model has the dimension {dimension}, but there are {len(tied)} inputs."
        )
    if not inputs.marginals and len(tied) < len(inputs.names):
        free = [name for j, name in enumerate(inputs.names) if j not in tied]
        raise ValueError(
            f"The dependency model does not tie {free}, and `inputs` holds names alone. Give a "
            "dict with a law for each input; that of a tied one only sets its range."
        )
    return Given(dependency, tied, inputs)
