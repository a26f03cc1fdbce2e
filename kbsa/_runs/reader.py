"""Converting whatever a model returns to one array of all its outputs, matched by their labels.

An output that is text, such as a regime or a mode of failure, becomes indicators of its labels.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kbsa._problem.labels import difference
from kbsa._problem.layout import MOST_APART, Layout, Shape, indicator_name, indicators
from kbsa._problem.settings import Theta


class ModelError(ValueError):
    """The model failed, or returned something else than one output for each point."""


def as_numbers(output: Any) -> NDArray:
    """`output` as an array of real numbers of its own dtype. A missing value becomes NaN."""
    if output is None:
        raise ModelError("The model returned None. Does it lack a `return`?")
    try:
        y = np.asarray(output)
        if y.dtype == object:
            y = np.where(pd.isna(y), np.nan, y).astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The model returned a {type(output).__name__} that is not an array of numbers "
            f"({error}). Every run must give as many numbers as the others."
        ) from error
    if y.dtype.kind == "c":
        raise ModelError(
            "The model returned complex numbers. If they are meant, return abs(y) or "
            "np.column_stack([y.real, y.imag])."
        )
    if y.dtype.kind not in "biuf":
        raise ModelError(
            f"The model returned values of dtype {y.dtype}, not numbers or text. Turn a date "
            "or a duration into a number, such as a count of days."
        )
    return np.where(np.ma.getmask(output), np.nan, y) if np.ma.is_masked(output) else y


def check_shape(y: NDArray, given: Shape, t: int | None, known: Shape | None) -> Shape:
    """The shape of one run, if `y` is a right answer to points of shape `given`.

    `t` is the length of theta, and `known` the shape that earlier runs had.
    """
    n = given[0]
    if n == 1 and y.shape == tuple(size for size in known or () if size > 1) and (known or not t):
        return known or ()  # Much of scipy squeezes its answer to a single point.
    if y.shape[:1] != (n,):
        raise ModelError(f"The model returned the shape {y.shape}. {expected_shapes(given, t)}")
    run = y.shape[1:]
    if t is None and len(run) > 1:
        raise ModelError(
            f"The model returned the shape {y.shape}, but ({n},) or ({n}, p) is expected. For "
            "curves, give their grid as `theta`; otherwise return y.reshape(len(x), -1)."
        )
    if t is not None and (run[:1] != (t,) or len(run) > 2):
        raise ModelError(
            f"The model returned the shape {y.shape}, but `theta` has {t} values, "
            f"so ({n}, {t}) or ({n}, {t}, p) is expected."
        )
    if 0 in run:
        raise ModelError(f"The model returned the shape {y.shape}, which holds no output.")
    if known is not None and run != known:
        raise ModelError(
            f"The shape of one run changed from {known} to {run}, but it must be the same at "
            f"every point. {expected_shapes(given, t)}"
        )
    return run


def expected_shapes(given: Shape, t: int | None) -> str:
    """What a model must return for points of shape `given`, and how to get there."""
    n = given[0]
    shapes = f"({n},) or ({n}, p)" if t is None else f"({n}, {t}) or ({n}, {t}, p)"
    return (
        f"A model gets one point in each row, here an array of shape {given}, and must return the "
        f"shape {shapes}: input j is x[:, j], and np.column_stack joins several outputs. "
        "If it takes one point at a time, wrap it in kbsa.pointwise(model). If it takes the "
        "inputs by their names, wrap it in kbsa.by_name(model)."
    )


FEW_LABELS, NEARLY_ALL = 16, 0.9
"""Over FEW_LABELS labels are refused if their number exceeds the share NEARLY_ALL of the runs."""


def as_labels(output: Any) -> NDArray[np.object_] | None:
    """`output` as an array of str, with None for a missing one. None if it holds no labels.

    Numbers in an array of objects are no labels, even if they are written as text.
    """
    try:
        y = np.asarray(output)
    except (TypeError, ValueError):
        return None
    if y.dtype.kind not in "OSUT":
        return None
    text = (y.astype(str) if y.dtype.kind == "S" else y).astype(object).ravel()
    text[pd.isna(text)] = None
    # numpy writes NaN as text when it joins it with text.
    text[[isinstance(one, str) and one == "nan" for one in text]] = None
    given = [one for one in text if one is not None]
    if not given or not all(isinstance(one, str) for one in given):
        return None
    if y.dtype.kind == "O" and not _declared(output) and _are_numbers(given):
        return None
    return text.reshape(y.shape)


class Labels:
    """The labels of each output that has any, as far as the runs have shown or declared them."""

    def __init__(self) -> None:
        self.known: dict[str, tuple[str, ...]] = {}
        self._seen: dict[str, set[str]] = {}
        self._runs: dict[str, int] = {}
        self._numbers: set[str] = set()

    def declare(self, labels: Mapping[str, Iterable[str]]) -> None:
        """Give these labels their indicators, whether or not a run has shown them."""
        for name, own in labels.items():
            self.known[name] = tuple(sorted({*self.known.get(name, ()), *map(str, own)}))

    def declare_categories(self, name: str, output: Any) -> None:
        """A pandas Categorical lists the labels that may yet come."""
        if categories := _declared(output):
            self.declare({name: categories})

    def indicators(self, name: str, y: NDArray) -> NDArray | None:
        """The indicators of `y` if that output is categorical, and otherwise None."""
        if y.dtype == object:
            self._learn(name, y[pd.notna(y)])
        elif name not in self._numbers and not np.isnan(y).all():
            self._numbers.add(name)
        if name not in self.known:
            return None
        if name in self._numbers:
            raise ModelError(
                f"The output {name!r} is a label in some runs and a number in others. Return the "
                "same kind at every point, with None or NaN where the model fails."
            )
        return indicators(y, self.known[name])

    def _learn(self, name: str, text: NDArray[np.object_]) -> None:
        seen = self._seen[name] = self._seen.get(name, set()) | set(text)
        runs = self._runs[name] = self._runs.get(name, 0) + len(text)
        self.declare({name: seen})
        count = len(self.known[name])
        if count > MOST_APART or len(seen) > max(FEW_LABELS, NEARLY_ALL * runs):
            raise ModelError(
                f"The output {name!r} has {count:,} different texts in {runs:,} runs, such as "
                f"{self.known[name][0]!r}. A label names one of a few outcomes, {MOST_APART} at "
                "most. Give numbers as numbers, and leave out identifiers and messages."
            )


def _declared(output: Any) -> list[str]:
    categories = getattr(getattr(output, "dtype", None), "categories", None)
    return (
        list(categories) if categories is not None and categories.inferred_type == "string" else []
    )


def _are_numbers(texts: list[str]) -> bool:
    try:
        np.array(texts, dtype=float)
    except ValueError:
        return False
    return True


Arrays = dict[str | None, NDArray]
"""The outputs by name; labels have the dtype object. An unnamed array has the key None."""


class Reader:
    """The first batch fixes the outputs' names and the order along their axes, for all others.

    A `layout` given beforehand names the columns of a model that returns plain arrays.
    Text becomes indicators, and the layout widens whenever a batch shows a new label. A name
    among those `asked` for, such as "mode=breach", has its indicator from the start.
    """

    def __init__(
        self, theta: Theta | None, layout: Layout | None = None, asked: Sequence[str] = ()
    ) -> None:
        self.theta, self.layout, self._asked = theta, layout, asked
        self.labels = Labels()
        self.t = None if theta is None else len(theta)
        self.shape: Shape | None = None
        """The shape of one run in the array of all outputs."""
        self._shapes: dict[str | None, Shape] = {}
        self._axes: dict[tuple[str | None, int], pd.Index] = {}

    @property
    def known(self) -> Layout:
        assert self.layout is not None, "A bug in kbsa: the model has not run yet."
        return self.layout

    def __call__(self, output: Any, given: Shape) -> NDArray:
        """The model's answer to points of the shape `given`, in a dtype of its own."""
        if isinstance(output, list) and any(map(_has_labels, output)):
            arrays = self._stack([self._arrays(run, 0) for run in output])
        else:
            arrays = self._arrays(output, 1)
        _refuse_other_names(arrays, self._shapes or arrays)
        arrays = {key: self._checked(key, arrays[key], given) for key in self._shapes or arrays}
        self._shapes = {key: y.shape[1:] for key, y in arrays.items()}
        if indicators := self._indicators(arrays):
            arrays = {_name(key): indicators.get(key, y) for key, y in arrays.items()}
            shapes = {_name(key): shape for key, shape in self._shapes.items()}
            self.layout = Layout.of_outputs(shapes, self.t, self.labels.known)
        y = arrays[None] if None in arrays else self._join(arrays, given[0])
        self.shape = y.shape[1:]
        if self.layout is None and None in arrays:
            self.layout = Layout.of_array(self.shape, self.t)
        elif self.layout is None:
            self.layout = Layout(tuple(map(str, arrays)), tuple(self._shapes.values()), self.t)
        return y

    def _indicators(self, arrays: Arrays) -> Arrays:
        """The indicators of each categorical output: (n, labels), or (n, t, labels) with theta."""
        found: Arrays = {}
        for key, y in arrays.items():
            name = _name(key)
            if y.dtype == object:
                start = indicator_name(name, "")
                asked = [one.removeprefix(start) for one in self._asked if one.startswith(start)]
                self.labels.declare({name: asked})
            indicators = self.labels.indicators(name, y)
            if indicators is None:
                continue
            if y.shape[1:] not in [(), (1,), (self.t,)]:
                raise ModelError(
                    f"The output {name!r} has {y[0].size} texts in each run, but a label is one "
                    "text. Return a dict, with each label and each number under its own name."
                )
            if self.t is None:
                indicators = indicators.reshape(len(y), -1)
            elif y.ndim == 1:
                indicators = np.repeat(indicators[:, None], self.t, axis=1)
            found[key] = indicators
        return found

    def _arrays(self, output: Any, first: int) -> Arrays:
        """The outputs of a batch, whose own axes begin at `first` = 1, or of one run, at 0."""
        if (named := self._as_mapping(output, first)) is not None:
            arrays: Arrays = {str(k): self._array(str(k), v, first) for k, v in named.items()}
            if not arrays or len(arrays) < len(named):
                raise ModelError(f"The model's outputs need distinct names, not {list(named)}.")
            return arrays
        y = self._array(None, output, first)
        last = 0 if self.t is None else 1  # The outputs' axis, which comes after that of theta.
        labels = self._axes.get((None, last))
        if labels is not None and y.ndim - first == last + 1 and labels.inferred_type == "string":
            return {name: y[..., k] for k, name in enumerate(labels)}
        name = getattr(output, "name", None) if hasattr(output, "dims") else None
        return {None if name is None else str(name): y}

    def _as_mapping(self, output: Any, first: int) -> Mapping[Any, Any] | None:
        if isinstance(output, Mapping):  # An xarray Dataset is one.
            return output
        if hasattr(output, "_asdict"):
            return output._asdict()
        if isinstance(output, np.ndarray) and output.dtype.names:
            return {name: output[name] for name in output.dtype.names}
        # With theta, the columns of a batch's data frame are the points of one curve.
        if hasattr(output, "columns") and (self.t is None or first == 0):
            columns = list(output.columns)
            if len(set(columns)) == len(columns) and set(columns) != set(range(len(columns))):
                return {column: output[column] for column in columns}
        return None

    def _array(self, key: str | None, value: Any, first: int) -> NDArray:
        """`value` as numbers or text, with each labelled axis of a run in the order first seen."""
        if value is None and key is not None and first == 0:
            return np.array(np.nan)  # One run's output has no value.
        self.labels.declare_categories(_name(key), value)
        try:
            text = as_labels(value)
            y = as_numbers(value) if text is None else text
        except ModelError as error:
            raise _about(key, error) from None
        for axis, labels in enumerate(_axes(value)[first:]):
            if labels is None or not labels.is_unique:
                continue
            if axis == 0 and self.theta is not None and set(labels) == set(self.theta.labels):
                known = self.theta.labels
            else:
                known = self._axes.setdefault((key, axis), labels)
            if labels.equals(known):
                continue
            if set(labels) == set(known):
                y = y.take([list(labels).index(label) for label in known], first + axis)
            elif "string" in (labels.inferred_type, known.inferred_type):
                _refuse_other_names(labels, known)
        return y

    def _stack(self, runs: list[Arrays]) -> Arrays:
        for run in runs:
            _refuse_other_names(run, runs[0])
        return {key: self._array(key, [_plain(run[key]) for run in runs], 1) for key in runs[0]}

    def _checked(self, key: str | None, y: NDArray, given: Shape) -> NDArray:
        t = self.t if key is None or y.ndim > 1 else None  # A number may stand beside curves.
        try:
            return y.reshape(given[0], *check_shape(y, given, t, self._shapes.get(key)))
        except ModelError as error:
            raise _about(key, error) from None

    def _join(self, arrays: Arrays, n: int) -> NDArray:
        if self.t is None:
            return np.concatenate([y.reshape(n, -1) for y in arrays.values()], axis=1)
        if not any(self._shapes.values()):
            raise ModelError(
                f"`theta` has {self.t} values, but none of the outputs {list(arrays)} is a curve "
                f"of shape ({n}, {self.t}). Return one, or leave `theta` out."
            )
        tables = [y.reshape(n, self.t if y.ndim > 1 else 1, -1) for y in arrays.values()]
        return np.concatenate([np.broadcast_to(y, (n, self.t, y.shape[2])) for y in tables], axis=2)


def _name(key: str | None) -> str:
    return "y1" if key is None else key


def _plain(y: NDArray) -> object:
    """One run's labels as str, which numpy can stack with the NaN of a run that failed."""
    return y.tolist() if y.dtype == object else y


def _has_labels(run: object) -> bool:
    return hasattr(run, "keys") or hasattr(run, "dims") or hasattr(run, "_fields")


def _axes(value: Any) -> list[pd.Index | None]:
    """The labels along each axis of a pandas or xarray object."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return list(value.axes)
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return [value.indexes.get(dim) for dim in value.dims]
    return []


def _refuse_other_names(found: Iterable[Hashable], known: Iterable[Hashable]) -> None:
    if set(found) != set(known):
        change = difference(
            *([key or "an unnamed value" for key in keys] for keys in (found, known))
        )
        raise ModelError(
            f"The labels of the model's outputs changed between runs: {change}. Return the same "
            "outputs at every point, with NaN for one that has no value there."
        )


def _about(key: str | None, error: ModelError) -> ModelError:
    return error if key is None else ModelError(f"In the output {key!r}: {error}")
