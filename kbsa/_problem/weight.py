"""A weight as the user multiplies it, and as the plain record that the library evaluates.

A factor on the outputs reads them by name, from the one array that holds them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kbsa._problem.functions import (
    ByName,
    Function,
    as_fitted,
    estimator_of,
    fitted_columns,
    of_inputs,
)
from kbsa._problem.labels import match
from kbsa._problem.layout import Layout
from kbsa._types import Array

Output = str | Sequence[str] | None
"""The outputs that a weight reads: one, several, or None for all."""
Reading = Callable[[Array, Layout, Output], Any]
"""A function of the array of all outputs, their names, and those of them that it is to read."""


@dataclass(frozen=True)
class OnOutputs:
    """A factor of a weight, which has yet to learn the names of the model's outputs."""

    function: Reading
    output: Output
    named: tuple[str, ...]
    """The outputs that it is known to read."""

    def __call__(self, y: Array) -> Any:
        """Its values for a model that names no output."""
        t = y.shape[1] if y.ndim > 2 else None
        return self.function(y, Layout.of_array(y.shape[1:], t), self.output)

    def bound(self, layout: Callable[[], Layout]) -> Function:
        return lambda y: self.function(y, layout(), self.output)


def of_outputs(function: Any, *, in_rows: bool = False) -> Reading:
    """A user's function, one of `by_name`, or an estimator's method, which takes `in_rows`."""
    fitted = fitted_columns(function)
    in_rows = in_rows or estimator_of(function) is not None
    if in_rows:
        function = as_fitted(function)

    def read(y: Array, layout: Layout, output: Output) -> Any:
        names = [output] if isinstance(output, str) else output or layout.outputs
        if isinstance(function, ByName):
            named = {name: _as_given(y, layout, name) for name in function.taken(names)}
            if not function.one_point:
                return function(**named)
            return [function(**{n: runs[k] for n, runs in named.items()}) for k in range(len(y))]
        if not in_rows and len(names) == 1 and names[0] in layout.labels:
            return function(layout.read_labels(y, names[0]))
        names = layout.expand(names)
        # The columns of a plain array, a vector or a curve have no names to contradict a frame's.
        named_columns = layout.named and not any(map(layout.shape, names))
        if fitted is not None and (named_columns or set(fitted) & set(names)):
            what = "the columns that the estimator was fitted on"
            output = output if match(fitted, names, what, some=True) is None else fitted
        return function(y if output is None else layout.read(y, output))

    return read


def _as_given(y: Array, layout: Layout, name: str) -> Any:
    return layout.read_labels(y, name) if name in layout.labels else layout.read(y, name)


Product = tuple[tuple[str, ...] | None, Sequence[Function | None]]
"""The names of some inputs, or None for all in their order, and a function of each or None."""


@dataclass(frozen=True)
class Weight:
    """A product of weights. Build one with the functions of `kbsa.weights`."""

    def __mul__(self, other: "Weight | Function") -> "Factors":
        left = factors_of(self)
        right = factors_of(other if isinstance(other, Weight) else checked_function(other))
        return Factors(
            left.products + right.products,
            left.on_inputs + right.on_inputs,
            left.on_outputs + right.on_outputs,
            left.finite or right.finite,
            None if left.reads is None or right.reads is None else left.reads + right.reads,
            left.words + right.words,
        )

    def __rmul__(self, other: Function) -> "Factors":
        return factors_of(checked_function(other)) * self


@dataclass(frozen=True)
class Factors(Weight):
    """The factors of a weight, sorted by what they read. `Factors()` is the weight 1."""

    products: tuple[Product, ...] = ()
    on_inputs: tuple[Function, ...] = ()
    on_outputs: tuple[Function, ...] = ()
    finite: bool = False
    """Whether the weight is 0 where the model fails."""
    reads: tuple[str, ...] | None = ()
    """The outputs that it reads, or None for all."""
    words: tuple[tuple[str | None, str], ...] = field(default=(), compare=False)
    """For each factor, a subject and what is said of it. None stands for the analysed outputs."""

    def described(self, outputs: str) -> str:
        """The behaviour in words, such as "depth at least 2 and no output missing"."""
        clauses = (f"{outputs if name is None else name} {said}" for name, said in self.words)
        return " and ".join(clause.strip() for clause in clauses)

    @property
    def needs_model(self) -> bool:
        return bool(self.on_outputs) or self.finite

    @property
    def named(self) -> tuple[str, ...]:
        """The outputs that it asks for by name, which a table must therefore keep."""
        factors = (f for f in self.on_outputs if isinstance(f, OnOutputs))
        return (*(self.reads or ()), *(name for factor in factors for name in factor.named))

    def bound(self, inputs: Sequence[str], layout: Callable[[], Layout]) -> "Factors":
        """With plain arrays for every factor's argument. `layout` is asked once outputs exist."""
        return replace(
            self,
            on_inputs=tuple(of_inputs(f, inputs, "The weight") for f in self.on_inputs),
            on_outputs=tuple(
                f.bound(layout) if isinstance(f, OnOutputs) else f for f in self.on_outputs
            ),
        )


def factors_of(weight: Weight | Function | None) -> Factors:
    """The factors of whatever the user gave as `weight`. A function is a weight on the inputs."""
    if isinstance(weight, Factors):
        return weight
    if weight is None or isinstance(weight, Weight):
        return Factors()
    words = "", name_of(weight) or "a weight on the inputs"
    return Factors(on_inputs=(checked_function(weight),), words=(words,))


def name_of(function: object) -> str | None:
    """The name under which a function was defined, unless it is a lambda."""
    name = getattr(function, "__name__", "")
    return name.replace("_", " ") if name.isidentifier() else None


def checked_function(function: object) -> Function:
    if not callable(function):
        raise TypeError(
            f"A weight is a function of an array, such as `lambda x: x[:, 0] > 0`, or comes from "
            f"kbsa.weights. It cannot be {function!r}."
        )
    return function


def weight_values(
    function: Callable[[Array], Any], at: Array, what: str, *, infinite: bool = False
) -> Array:
    """`function(at)` as non-negative numbers, one for each row. `what` names it in an error."""
    if not len(at):
        return np.empty(0)
    answer = function(at.copy(order="K"))
    try:
        values = np.asarray(answer).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must return real numbers or booleans: {error}") from error
    if values.ndim == 0 and at.ndim == 1:
        values = np.full(len(at), values)  # A constant factor, such as `lambda x: 1`.
    if values.shape not in {(len(at),), (len(at), 1)}:
        raise ValueError(
            f"{what} returned the shape {values.shape} for an array of shape {at.shape}. It must "
            f"return one value for each row, ({len(at)},). Pick a column with [:, j], and join "
            "several conditions with .all(axis=1) or .any(axis=1)."
        )
    values = values.reshape(-1)
    if not values.min() >= 0 or (not infinite and values.max() == np.inf):
        bad = np.flatnonzero(~(values >= 0) | (np.isinf(values) & (not infinite)))
        value = values[bad[0]]
        fault = "negative" if value < 0 else "NaN" if np.isnan(value) else "infinite"
        point = np.array2string(at[bad[0]], precision=6, separator=", ", threshold=40)
        raise ValueError(
            f"{what} is {fault} at {len(bad):,} of {len(at):,} points: it is {value:.6g} at "
            f"{point}. A weight must be finite and 0 or more. Return 0 for points to leave out."
        )
    return values


def input_weight(weight: Factors, x: Array) -> Array:
    """Each weight is spared the points that an earlier one has ruled out."""
    values = np.ones(len(x))
    for function in weight.on_inputs:
        at = slice(None) if values.all() else values > 0
        values[at] *= weight_values(function, x[at], "The weight")
    return values


def weigh_outputs(weight: Factors, y: Array, allowed: NDArray[np.bool_] | bool = True) -> Array:
    values = np.ones(len(y)) * allowed
    for function in weight.on_outputs:
        at = slice(None) if values.all() else values > 0
        values[at] *= weight_values(function, y[at], "The weight on the outputs")
    return values
