"""Weights, which define the behaviour of interest (Section 2.1).

A weight is a non-negative function. The target distribution of the inputs has the initial density
times the weight. Any callable `w(x)`, from points (n, d) to values (n,), is a weight on the inputs.
The functions here build the other kinds, and all multiply with `*`: the paper's w3 is
`membership(...) * in_class(...)`, and its w5 is `desirability(...) * within(...)`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import spatial, special

from kbsa._arguments import documented
from kbsa._problem.functions import Function, asked_for, last_step
from kbsa._problem.labels import match, names_in, unlabel
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Theta, trapezoid_weights
from kbsa._problem.weight import (
    Factors,
    OnOutputs,
    Output,
    Reading,
    Weight,
    checked_function,
    factors_of,
    name_of,
    of_outputs,
)
from kbsa._types import Array

__all__ = [
    "Weight",
    "desirability",
    "finite",
    "in_class",
    "labelled",
    "membership",
    "on_input",
    "on_output",
    "product",
    "within",
]

_Factors = Sequence[Function | None] | Mapping[str, Function | None]


@documented
def on_input(function: Function, *, name: str | None = None) -> Weight:
    """A weight on the inputs, as an object that multiplies with other weights.

    The model is never run where a weight on the inputs is 0. Of several such weights, each is
    evaluated only where those to its left are positive.

    Parameters
    ----------
    function
        Maps points (n, d) to non-negative values (n,).
    {name}

    Returns
    -------
    Weight
    """
    return _named(factors_of(checked_function(function)), name)


@documented
def on_output(function: Function, *, output: Output = None, name: str | None = None) -> Weight:
    """A weight on the outputs.

    Parameters
    ----------
    function
        Maps the outputs of n runs to non-negative values (n,). They come in the model's shape, but
        as floats: test a yes/no output with ``y == 1``. A categorical output comes as text if it is
        read alone, and else as its indicators. An emulator also calls `function` on predicted
        outputs, which the model may never give.
    {output}
    {name}

    Returns
    -------
    Weight

    Examples
    --------
    >>> import kbsa
    >>> fits = kbsa.weights.on_output(lambda nse: nse > 0.5, output="nse", name="NSE above 0.5")
    """
    if function is np.isfinite:
        return finite(output=output)
    reading, name = of_outputs(checked_function(function)), name or name_of(function)
    weight = _on_outputs(reading, output, asked_for(function), "under the given weight")
    return _named(weight, name)


@documented
def product(factors: _Factors) -> Weight:
    """The weight w1(x1) ... wd(xd), under which independent inputs stay independent.

    Parameters
    ----------
    factors
        A dict of some input names to functions of that one input. Or a list with such a function,
        or None, for each input.

    Returns
    -------
    Weight

    Examples
    --------
    >>> import kbsa
    >>> wet = kbsa.weights.product({"rain": lambda x: x > 30, "slope": lambda x: x**2})
    """
    labels, listed = unlabel(factors)
    if not isinstance(listed, Sequence):
        raise TypeError(f"`product` takes a list or a dict of functions, not {factors!r}.")
    for factor in listed:
        if factor is not None:
            checked_function(factor)
    words = "a weight on", ", ".join(labels or ["the inputs"])
    return Factors(products=((labels, tuple(listed)),), words=(words,))


@documented
def finite(*, output: Output = None) -> Weight:
    """The part of the inputs where the model works: 0 where an output is NaN or infinite.

    Parameters
    ----------
    output
        The outputs that count, beside any that are analysed or otherwise weighed. By default all.

    Returns
    -------
    Weight
    """
    reads = None if output is None else names_in(output, "`output`")
    return Factors(finite=True, reads=reads, words=(("", "no output missing"),))


@documented
def within(low: Any = -np.inf, high: Any = np.inf, *, output: Output = None) -> Weight:
    """The domain in which every output, at every theta, has ``low <= y <= high``.

    Parameters
    ----------
    low, high
        Numbers, arrays that broadcast against the outputs of one run, or dicts of output names to
        such bounds.
    {output}

    Returns
    -------
    Weight

    Examples
    --------
    >>> import kbsa
    >>> safe = kbsa.weights.within(high={"depth": 2.0, "cost": 1e6})
    """
    if not (_names_outputs(low) or _names_outputs(high)):
        _refuse_empty(np.asarray(low, dtype=float), np.asarray(high, dtype=float))

    def inside(y: Array, layout: Layout, output: Output) -> ArrayLike:
        held = np.ones(len(y), dtype=bool)
        for bound, holds in (low, np.greater_equal), (high, np.less_equal):
            labels, values = unlabel(bound) if _names_outputs(bound) else (None, bound)
            names = layout.outputs if output is None else names_in(output, "`output`")
            by_name = match(labels, names, "the bounds", some=True) is not None
            for read, value in (
                zip(labels or (), values, strict=True) if by_name else [(output, values)]
            ):
                if isinstance(read, str) and read in layout.labels:
                    raise ValueError(
                        f"The output {read!r} is a label, so it has no bounds. Choose some of "
                        f"{list(layout.labels[read])} with kbsa.weights.labelled."
                    )
                own = y if read is None else layout.read(y, read)
                held &= _rows(holds(own, np.asarray(value, dtype=float))).all(axis=1)
        return held

    named = [n for bound in (low, high) if _names_outputs(bound) for n in unlabel(bound)[0] or ()]
    words = (*_bound_in_words(low, "at least", output), *_bound_in_words(high, "at most", output))
    return replace(_on_outputs(inside, output, named, ""), words=words)


@documented
def labelled(*labels: str, output: str | None = None) -> Weight:
    """The runs in which a categorical output, such as a regime, has one of some labels.

    Along theta, it must have one of them at every point. Of an emulator's predicted indicators,
    the largest gives the label.

    Parameters
    ----------
    *labels
        The labels, as text.
    output
        The output's name. It may be left out if no other output is categorical.

    Returns
    -------
    Weight

    Examples
    --------
    >>> import kbsa
    >>> fails = kbsa.weights.labelled("overflow", "breach", output="mode")
    """
    if not labels or not all(isinstance(label, str) for label in labels):
        raise TypeError(
            f"`labelled` takes one or more texts, as in labelled('wet', 'flooded'), not {labels!r}."
            " For classes that are numbers, use on_output(lambda y: y == 2)."
        )

    def has_label(y: Array, layout: Layout, output: Output) -> ArrayLike:
        names = list(layout.labels) if output is None else list(names_in(output, "`output`"))
        if len(names) != 1 or names[0] not in layout.labels:
            raise ValueError(
                "`labelled` reads one output that is a label: name it with `output=`. Of the "
                f"outputs {list(layout.outputs)}, the labels are {list(layout.labels) or 'none'}."
            )
        return _rows(np.isin(layout.read_labels(y, names[0]), labels)).all(axis=1)

    return _on_outputs(has_label, output, (), f"is {' or '.join(labels)}")


@documented
def in_class(classifier: Any, label: Any, *, output: Output = None) -> Weight:
    """The paper's w1: the outputs that a classifier puts in a class.

    Parameters
    ----------
    classifier
        A function of the outputs, or a fitted scikit-learn classifier, clusterer or pipeline. One
        that was fitted on a data frame gets the outputs that its columns name.
    label
        The class, or a list of classes.
    {output}

    Returns
    -------
    Weight
    """
    if hasattr(classifier, "predict"):
        for one in np.atleast_1d(label).tolist():
            _column(classifier, one)
        classes = of_outputs(classifier.predict, in_rows=True)
    elif callable(classifier):
        classes = of_outputs(classifier)
    else:
        raise TypeError(
            f"{classifier!r} cannot classify new outputs. Give a function, or an estimator with "
            "`predict`, such as KMeans or a nearest-neighbours classifier fitted to its labels."
        )
    asked, words = asked_for(classifier), f"in the class {label}"
    return _on_outputs(lambda *read: np.isin(classes(*read), label), output, asked, words)


@documented
def membership(
    classifier: Any, label: Any, *, fuzziness: float = 2.0, output: Output = None
) -> Weight:
    """The paper's w2: the degree to which the outputs belong to a class.

    Parameters
    ----------
    classifier
        A fitted scikit-learn estimator. The degree is its `predict_proba`. If it only has cluster
        centres, as KMeans has, the degree is the membership of fuzzy c-means.
    label
        The class.
    fuzziness
        For fuzzy c-means, in which a membership is in proportion to
        ``distance ** (-2 / (fuzziness - 1))``.
    {output}

    Returns
    -------
    Weight
    """
    if not fuzziness > 1:
        raise ValueError(f"`fuzziness` must exceed 1, not be {fuzziness}. For 1, use `in_class`.")
    column, asked = _column(classifier, label), asked_for(classifier)
    words = f"weighted by membership of the class {label}"
    if hasattr(classifier, "predict_proba"):
        chances = of_outputs(classifier.predict_proba, in_rows=True)
        return _on_outputs(
            lambda *read: np.asarray(chances(*read))[:, column], output, asked, words
        )
    if not hasattr(last_step(classifier), "cluster_centers_"):
        raise TypeError(
            f"{classifier!r} has neither `predict_proba` nor cluster centres. "
            "Use `in_class`, or give a membership function to `on_output`."
        )
    own = hasattr(classifier, "transform")
    distances = of_outputs(
        classifier.transform if own else _Centres(classifier).distances, in_rows=True
    )

    def degree(*read: Any) -> Array:
        logs = np.log(np.maximum(np.asarray(distances(*read), float), np.finfo(float).tiny))
        return special.softmax(-2 / (fuzziness - 1) * logs, axis=1)[:, column]

    return _on_outputs(degree, output, asked, words)


@documented
def desirability(score: Function, theta: Any = None, *, output: Output = None) -> Weight:
    """The measure in the paper's w5: the mean over theta of a score of a curve.

    Parameters
    ----------
    score
        Maps the outputs, (n, t) or (n, t, p), to non-negative values (n, t).
    theta
        The grid of the curve, if it is uneven. The mean is then by the trapezoid rule.
    {output}

    Returns
    -------
    Weight

    Examples
    --------
    >>> import kbsa
    >>> time_above_one = kbsa.weights.desirability(lambda y: y > 1)
    """
    scored = of_outputs(checked_function(score))
    shares = None if theta is None else trapezoid_weights(Theta.parse(theta))

    def mean(*read: Any) -> Array:
        scores = np.asarray(scored(*read), dtype=float)
        if scores.ndim != 2 or (shares is not None and scores.shape[1:] != shares.shape):
            raise ValueError(
                f"The score of `desirability` returned the shape {scores.shape}. "
                "It must return (n, t): a value for each run and each theta."
            )
        return scores.mean(axis=1) if shares is None else scores @ shares

    return _on_outputs(mean, output, asked_for(score), "weighted by desirability")


class _Centres:
    """MeanShift and AffinityPropagation have centres, but no `transform` to give the distances."""

    def __init__(self, clusterer: Any) -> None:
        self._clusterer = clusterer

    def __getattr__(self, name: str) -> Any:
        return getattr(self._clusterer, name)

    def distances(self, rows: Any) -> Array:
        for _, step in getattr(self._clusterer, "steps", [])[:-1]:
            rows = rows if step in (None, "passthrough") else step.transform(rows)
        return spatial.distance.cdist(rows, last_step(self._clusterer).cluster_centers_)


def _on_outputs(function: Reading, output: Output, asked: Sequence[str], said: str) -> Factors:
    names = None if output is None else names_in(output, "`output`")
    one = names is not None and (isinstance(output, str) or not isinstance(output, Iterable))
    factor = OnOutputs(function, str(output) if one else names, names or tuple(asked))
    words = ", ".join(factor.named) or None, said
    return Factors(on_outputs=(factor,), reads=names, words=(words,))


def _named(weight: Factors, name: str | None) -> Factors:
    """The weight, with any `name` in place of its own description."""
    return weight if name is None else replace(weight, words=(("", str(name)),))


def _bound_in_words(bound: Any, side: str, output: Output) -> list[tuple[str | None, str]]:
    """Clauses such as ("depth", "at least 2"), for each output that a finite bound limits."""
    names, values = unlabel(bound) if _names_outputs(bound) else (None, [bound])
    subjects = names or [None if output is None else ", ".join(names_in(output, "`output`"))]
    return [
        (name, f"{side} its bounds" if np.ndim(value) else f"{side} {float(value):.6g}")
        for name, value in zip(subjects, values, strict=True)
        if np.isfinite(np.asarray(value, dtype=float)).any()
    ]


def _names_outputs(bound: Any) -> bool:
    """Whether a bound has names. A series by date or position is a bound along a curve."""
    if hasattr(bound, "to_pandas"):
        bound = bound.to_pandas()
    if isinstance(bound, pd.Series):
        return bound.index.inferred_type == "string"
    return isinstance(bound, Mapping)


def _refuse_empty(below: Array, above: Array) -> None:
    if not np.all(below <= above):
        raise ValueError(f"The domain is empty: `low` ({below}) must not exceed `high` ({above}).")


def _rows(y: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return y.reshape(len(y), -1)


def _column(classifier: Any, label: Any) -> Any:
    """The position of `label` among the classes of a scikit-learn estimator, where it has any."""
    last = last_step(classifier)
    centres = getattr(last, "cluster_centers_", getattr(last, "means_", None))
    labels = getattr(last, "classes_", None if centres is None else range(len(centres)))
    if labels is None:
        return label
    labels = np.asarray(labels).tolist()
    if label not in labels:
        raise ValueError(f"The classifier has no class {label!r}. Its classes are {labels}.")
    return labels.index(label)
