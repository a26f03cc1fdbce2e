"""The ways to write a model or a weight, each turned into a function of one array (n, d).

The functions made here are nested and use nothing of kbsa, so a worker need not import it.
"""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import update_wrapper
from typing import Any

import numpy as np
import pandas as pd

from kbsa._problem.labels import match
from kbsa._types import Array

Function = Callable[[Array], Any]


def pointwise(function: Callable[..., Any]) -> Function:
    """Turn a function of one point into a function of many, as `analyze` expects.

    Parameters
    ----------
    function : callable
        Takes an array of shape (d,), or with `by_name` a number for each input. Returns a number,
        an array, or a dict of named outputs.

    Returns
    -------
    callable
        A function of points of shape (n, d), which calls `function` on each row.

    Examples
    --------
    >>> import math
    >>> import numpy as np
    >>> import kbsa
    >>> model = kbsa.pointwise(lambda x: math.hypot(x[0], x[1]))
    >>> model(np.array([[3.0, 4.0], [5.0, 12.0]]))
    array([ 5., 13.])
    """
    if not callable(function):
        raise TypeError(f"kbsa.pointwise wraps a function of one point, not {function!r}.")
    if isinstance(function, ByName):
        return ByName(function.function, one_point=True)

    def one(point: Array) -> Any:
        y = function(point)
        if y is None:
            raise TypeError("the function returned None, not a number")
        # Copied, because the function may fill the same array at the next point.
        return np.where(np.ma.getmask(y), np.nan, y) if np.ma.is_masked(y) else copy.deepcopy(y)

    def model(x: Array) -> Any:
        runs = [one(point) for point in np.array(x, dtype=float)]
        marks = ("keys", "dims", "_fields")  # Of a dict or pandas, of xarray, of a named tuple.
        labelled = any(hasattr(kind, mark) for kind in set(map(type, runs)) for mark in marks)
        return runs if labelled else np.array(runs)

    vars(model).update(pointwise=True, of_one_point=function)
    return model


def by_name(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a model or a weight as a function whose parameters are the names of the inputs.

    Parameters
    ----------
    function : callable
        Takes each input as an array of shape (n,), or as a number under `pointwise`. A parameter
        that is not an input keeps its default.

    Returns
    -------
    callable
        A wrapper to which kbsa passes the inputs by name. Called directly, it acts as `function`.

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> model = kbsa.by_name(lambda inflow, decay: inflow + 2 * decay)
    >>> inputs = {"decay": stats.uniform(), "inflow": stats.uniform()}
    >>> kbsa.analyze(model, inputs, kernels="l2", rng=0).total["l2"].round(3).to_dict()
    {'decay': 0.8, 'inflow': 0.2}
    """
    if not callable(function):
        raise TypeError(f"kbsa.by_name wraps a function of named inputs, not {function!r}.")
    if isinstance(function, ByName):
        return function
    inner = _of_one_point(function)
    return ByName(inner or function, one_point=inner is not None)


class ByName:
    """A function of named arguments, to be matched to the inputs once their names are known."""

    def __init__(self, function: Callable[..., Any], *, one_point: bool) -> None:
        update_wrapper(self, function, updated=())
        self.function, self.one_point = function, one_point

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)

    def taken(self, names: Sequence[str]) -> list[str]:
        """The `names` that the function accepts. It must not require any other argument."""
        parameters = _parameters(self.function, follow_wrapped=True)
        if not parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values()):
            taken = list(names)
        else:
            taken = [name for name in names if name in parameters]
        lacking = [name for name in _required(parameters) if name not in names]
        if lacking or not taken:
            raise ValueError(
                f"The function in kbsa.by_name needs {lacking or list(parameters)}, but the names "
                f"are {list(names)}. Give its parameters those names, or else a default."
            )
        return taken

    def on_columns(self, names: Sequence[str]) -> Function:
        """The function of an array whose columns have these names."""
        function, columns = self.function, {name: names.index(name) for name in self.taken(names)}
        if self.one_point:
            return pointwise(lambda x: function(**{n: float(x[j]) for n, j in columns.items()}))
        return lambda x: function(**{name: x[:, j] for name, j in columns.items()})


def of_inputs(function: Any, names: Sequence[str], what: str, *, every: bool = False) -> Function:
    """The user's model or weight as a function of points (n, d). A model needs `every` input."""
    if isinstance(function, ByName):
        taken = function.taken(names)
        if every and (left := [name for name in names if name not in taken]):
            raise ValueError(
                f"{what} has no parameter for the inputs {left}. Add them to its parameters, or "
                "take them out of `inputs`."
            )
        return function.on_columns(names)
    if estimator_of(function) is not None:
        what = "the columns that the estimator was fitted on"
        columns = match(fitted_columns(function), names, what, some=True)
        method = as_fitted(function)
        return method if columns is None else lambda x: method(x[:, columns])
    if _expects_names(_of_one_point(function) or function, names):
        raise TypeError(
            f"{what} gets all the inputs in one array, but its parameters look like named inputs. "
            "Wrap it in kbsa.by_name, and also in kbsa.pointwise if it takes one point at a time. "
            "Fix any other argument with functools.partial."
        )
    return function


def estimator_of(method: Any) -> Any:
    """The fitted scikit-learn estimator that `method`, such as its `predict`, belongs to."""
    owner = getattr(method, "__self__", None)
    fitted = any(hasattr(owner, mark) for mark in ("n_features_in_", "steps", "best_estimator_"))
    return owner if fitted else None


def fitted_columns(method: Any) -> list[str] | None:
    """The columns of the data frame that the method's estimator was fitted on, if any."""
    return _columns_of(estimator_of(method))


def _columns_of(estimator: Any) -> list[str] | None:
    """The fitted column names. A pipeline reports none if its first step is "passthrough"."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    if hasattr(estimator, "best_estimator_"):  # A search, such as GridSearchCV.
        return _columns_of(estimator.best_estimator_)
    for _, step in getattr(estimator, "steps", getattr(estimator, "transformer_list", ())):
        if step is not None and not isinstance(step, str):
            return _columns_of(step)
    return None


def asked_for(reader: Any) -> list[str]:
    """The names that a function of `by_name`, or an estimator fitted on a data frame, needs."""
    if isinstance(reader, ByName):
        return _required(_parameters(reader.function, follow_wrapped=True))
    return fitted_columns(getattr(reader, "predict", reader)) or []


def last_step(estimator: Any) -> Any:
    return estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator


def as_fitted(method: Any) -> Function:
    """Wrap an estimator's method, so that it gets its rows in the form that it was fitted on.

    KMeans and similar estimators accept only the dtype of their centres.
    """
    columns = fitted_columns(method)
    dtype = getattr(last_step(estimator_of(method)), "cluster_centers_", np.empty(0)).dtype

    def fed(values: Array) -> Any:
        rows = values.reshape(len(values), -1)
        if dtype == np.float32:
            rows = rows.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
        if columns is not None and len(columns) != rows.shape[1]:
            raise ValueError(f"The estimator was fitted on {columns}, not {rows.shape[1]} columns.")
        return method(rows if columns is None else pd.DataFrame(rows, columns=columns))

    return fed


def _of_one_point(function: Any) -> Any:
    return getattr(function, "__dict__", {}).get("of_one_point")


def _parameters(function: Any, *, follow_wrapped: bool) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function, follow_wrapped=follow_wrapped).parameters
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return {}


def _required(parameters: Mapping[str, inspect.Parameter]) -> list[str]:
    return [
        name
        for name, p in parameters.items()
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def _expects_names(function: Any, names: Sequence[str]) -> bool:
    """Whether the function expects named inputs. `f(x, a=7)` takes one array, whatever `a` is."""
    parameters = _parameters(getattr(function, "pyfunc", function), follow_wrapped=False)
    if not parameters:
        return False
    first, *others = parameters.values()
    if first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD) or len(_required(parameters)) > 1:
        return True
    like_an_input = first.name in names or first.default is not first.empty
    return like_an_input and any(other.name in names for other in others)
