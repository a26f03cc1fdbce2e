"""Checks and documentation of the arguments that the core's functions share."""

import inspect
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kbsa.core.target_laws import Array

Seed = int | np.random.Generator | None
Function = TypeVar("Function", bound=Callable)

SHARED = {
    "model": """callable
    Maps points of shape (n, d) to outputs of shape (n,) or (n, p).""",
    "dependency": """Dependency
    The target distribution of the inputs, such as `Independent([...])` or `Ball(3)`.""",
    "kernels": """str, callable or a list of these
    Any of "l1", "l2", "l3", ..., "quadratic", and functions k(y, y') of two (n, p) arrays.""",
    "groups": """list of lists of int, optional
    The positions of the inputs in each group that gets an index. By default, each input alone.""",
    "theta": """array_like of shape (t,), optional
    The grid on which the output is a curve. The model then returns (n, t) or (n, t, p).""",
    "tol": """float, optional
    Stop once every interval's half-width is below this. Without `calls`, the default is 0.01.""",
    "calls": """int, optional
    The largest number of points at which the model may be run.""",
    "confidence": """float
    The confidence level of each interval. The intervals are not simultaneous.""",
    "rng": """int or numpy.random.Generator, optional
    The seed. The same integer gives the same result.""",
}


def sharing(entries: Mapping[str, str]) -> Callable[[Function], Function]:
    """A decorator that replaces each line `{key}` of a docstring by that one of the `entries`."""

    def decorate(function: Function) -> Function:
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = re.sub(r"(?m)^\{([\w ]+)\}$", lambda line: entries[line[1]], text)
        return function

    return decorate


documented = sharing({name: f"{name} : {text}" for name, text in SHARED.items()})


def fraction(name: str, value: object, example: float, *, below: float = np.inf) -> float:
    """Check that `value` is a number above 0 and under `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        span = "above 0" if below == np.inf else f"between 0 and {below:g}"
        raise ValueError(f"`{name}` must be a number {span}, such as {example}, not {value!r}.")
    return float(value)


def count(name: str, value: object) -> int:
    """Check that `value` is a whole number from 2 up. A float such as 1e6 is accepted."""
    if not isinstance(value, Real) or float(value) % 1 != 0 or float(value) < 2:
        raise ValueError(
            f"`{name}` is a sample size: give a whole number from 2 up, not {value!r}."
        )
    return int(float(value))


def seed_of(rng: Seed) -> int:
    """One integer from a seed, a generator or None."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`rng` must be a whole number from 0 up or a numpy.random.Generator, not {rng!r}."
        ) from error
    return int(rng if isinstance(rng, Integral) else generator.integers(2**53))


def trapezoid(theta: ArrayLike | None) -> Array:
    """The weights, summing to 1, that integrate over the grid in equations (19) to (21)."""
    points = np.asarray([0] if theta is None else theta, dtype=float)
    steps = np.diff(points.ravel())
    one_way = (steps > 0).all() or (steps < 0).all()
    if points.ndim != 1 or not points.size or not np.isfinite(points).all() or not one_way:
        raise ValueError("`theta` must be a flat list of numbers that rise or fall strictly.")
    if len(points) == 1:
        return np.ones(1)
    return (np.r_[steps, 0] + np.r_[0, steps]) / (2 * steps.sum())


def checked_model(model: Callable[[Array], Array], t: int = 1) -> Callable[[Array], Array]:
    """Wrap the model to check that it returns finite outputs for each point and t thetas."""
    if not callable(model):
        raise TypeError(f"The model must be a function of an (n, d) array, not {model!r}.")

    def run(x: Array) -> Array:
        y = np.asarray(model(x))
        leading = (len(x),) if t == 1 else (len(x), t)
        if y.dtype.kind not in "biuf" or y.shape[: len(leading)] != leading or not y.size:
            raise ValueError(
                f"For points of shape {x.shape}, the model must return an array of real numbers "
                f"whose shape starts with {leading}. It gave {y.dtype} of shape {y.shape}."
            )
        if not np.isfinite(y).all():
            failed = ~np.isfinite(y).reshape(len(x), -1).all(axis=1)
            raise ValueError(
                f"The model returned NaN or inf at {x[failed][0]}. Fix the model, or narrow the "
                "input distributions."
            )
        return y.astype(float, copy=False)

    return run
