"""What an analysis is asked for, checked once: the inputs, their groups, theta and the rest."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kbsa._problem.labels import names_in, numbered, refuse_repeats, unlabel
from kbsa._problem.marginal import Marginal
from kbsa._types import Array, Columns
from kbsa.core.arguments import fraction, trapezoid
from kbsa.core.kernels import Kernel, Lp, resolve
from kbsa.core.target_laws import Group


@dataclass(frozen=True)
class Inputs:
    """Named inputs. `marginals` is empty when the user gave names alone."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]

    @classmethod
    def parse(cls, inputs: Any) -> "Inputs":
        """Read a dict or a series of names to distributions, or a list of either."""
        if isinstance(inputs, str) or not isinstance(inputs, Iterable):
            raise TypeError(
                "`inputs` must be a dict of names to distributions or a list of distributions, "
                f"not {inputs!r}."
            )
        names, marginals = unlabel(inputs)
        marginals = list(marginals)
        if names is None and all(isinstance(one, str) for one in marginals):
            names, marginals = tuple(marginals), []
        elif names is None:
            names = numbered("x", len(marginals))
        if not names:
            raise ValueError("`inputs` is empty: give at least one input.")
        refuse_repeats(names, "`inputs`")
        return cls(tuple(names), tuple(map(Marginal, names, marginals)))

    @property
    def varying(self) -> int:
        """How many of the inputs are not fixed."""
        return max(1, len(self.names) - sum(one.fixed for one in self.marginals))

    def columns(self, names: object, where: str) -> Columns:
        """The positions of `names`, which the user gave in the argument described by `where`."""
        names = names_in(names, where, or_none=True)
        for name in names:
            if name not in self.names:
                raise ValueError(
                    f"There is no input {name!r}, which {where} names. "
                    f"The inputs are {list(self.names)}."
                )
        return tuple(self.names.index(name) for name in names)

    def groups(self, groups: Any, order: Any) -> dict[str, Group]:
        """Each group by its name, from the arguments `groups` and `order` of `analyze`."""
        sequence = self.columns(self.names if order is None else order, "`order`")
        if missing := [name for j, name in enumerate(self.names) if j not in sequence]:
            raise ValueError(f"`order` must name every input once, but it lacks {missing}.")
        if groups is None:
            groups = {name: [name] for name in self.names}
        if not isinstance(groups, Mapping) or not groups:
            raise TypeError(
                f"`groups` must be a dict of group names to lists of input names, not {groups!r}."
            )
        refuse_repeats([str(name) for name in groups], "`groups`")
        parsed = {}
        for name, members in groups.items():
            inside = set(self.columns(members, f"the group {name!r}"))
            if not inside:
                raise ValueError(f"The group {name!r} is empty: give it at least one input.")
            columns = tuple(j for j in sequence if j in inside)
            parsed[str(name)] = Group(columns, tuple(j for j in sequence if j not in inside))
        return parsed


@dataclass(frozen=True, eq=False)
class Theta:
    """A finite grid that runs one way."""

    labels: pd.Index
    """The points as a result shows them: floats or dates."""
    values: Array
    """The points as numbers. Dates are days from the first."""
    name: str | None = None
    seconds: float | None = None
    """If the points are durations, the seconds in one unit of their numbers."""

    @classmethod
    def parse(cls, theta: Any) -> "Theta":
        try:
            dates = _dates(theta)
            points = np.array(
                theta if dates is None else (dates - dates[0]) / pd.Timedelta(days=1), dtype=float
            )
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`theta` must be a list of numbers or of dates, not {theta!r}. "
                "pandas.to_datetime turns text into dates."
            ) from error
        if points.ndim != 1 or not points.size or not np.isfinite(points).all():
            raise ValueError(
                "`theta` must be a flat list of finite numbers or of dates, with none missing. "
                f"Its shape is {points.shape}."
            )
        steps = np.diff(points)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(
                "`theta` must rise or fall strictly: the indices are integrated over it. "
                "Sort it, and the model's outputs with it, and drop repeated points."
            )
        name, seconds = getattr(theta, "name", None), None
        if (spans := pd.Index(np.asarray(theta))).dtype.kind == "m":
            seconds = np.timedelta64(1, spans.unit) / np.timedelta64(1, "s")
            points = spans.to_numpy().astype(float)
        labels = pd.Index(points) if dates is None else dates
        return cls(labels, points, None if name is None else str(name), seconds)

    def __len__(self) -> int:
        return len(self.values)

    def plain(self) -> list[float] | list[str]:
        """The points, fit for JSON."""
        if isinstance(self.labels, pd.DatetimeIndex):
            return [date.isoformat() for date in self.labels]
        return self.values.tolist()


def trapezoid_weights(theta: Theta | None) -> Array:
    """The weights of the trapezoid rule on the grid, summing to 1."""
    return trapezoid(None if theta is None else theta.values)


def _dates(theta: Any) -> pd.DatetimeIndex | None:
    if np.ndim(theta) != 1 or not len(theta):
        return None
    index = pd.Index(list(theta) if isinstance(theta, tuple) else theta)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    dated = index.inferred_type in {"date", "datetime", "datetime64"}
    return pd.DatetimeIndex(index) if dated else None


TOL, SCREENING_TOL = 0.01, 0.05
"""The tolerances of `analyze` and `screen` where neither `tol` nor `budget` is given."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `analyze` or `screen` that say which indices are wanted, and how well."""

    inputs: Inputs
    outputs: tuple[str, ...] | None
    """The outputs to analyse, or None for all."""
    groups: dict[str, Group]
    order: tuple[str, ...]
    kernels: tuple[Kernel, ...]
    theta: Theta | None
    tol: float | None
    budget: int | None
    confidence: float
    emulate: bool | None
    threshold: float | None
    """None unless this is a screening."""

    @classmethod
    def parse(
        cls,
        inputs: Any,
        *,
        outputs: Any = None,
        groups: Any = None,
        order: Any = None,
        kernels: Any = "l2",
        theta: Any = None,
        tol: Any = None,
        budget: Any = None,
        confidence: Any = 0.95,
        emulate: Any = None,
        screening: bool = False,
        threshold: Any = None,
    ) -> "Settings":
        """Check the arguments as the user gave them."""
        inputs = Inputs.parse(inputs)
        if len(inputs.names) > MOST_INPUTS:
            raise ValueError(
                f"There are {len(inputs.names):,} inputs; the limit is {MOST_INPUTS:,}."
            )
        if tol is None and budget is None:
            tol = SCREENING_TOL if screening else TOL
        order = inputs.names if order is None else names_in(order, "`order`")
        return cls(
            inputs=inputs,
            outputs=None if outputs is None else names_in(outputs, "`outputs`"),
            groups=inputs.groups(groups, order),
            order=order,
            kernels=tuple(resolve(kernels)),
            theta=None if theta is None else Theta.parse(theta),
            tol=None if tol is None else fraction("tol", tol, TOL),
            budget=None if budget is None else calls(budget),
            confidence=fraction("confidence", confidence, 0.95, below=1),
            emulate=choice("emulate", emulate),
            threshold=fraction("threshold", threshold, 0.1) if screening else None,
        )

    @property
    def screening(self) -> bool:
        return self.threshold is not None

    @property
    def theta_weights(self) -> Array:
        """The weights, summing to 1, that integrate over theta."""
        return trapezoid_weights(self.theta)

    @property
    def points(self) -> int:
        """How many values each index has: its integral over theta, and one at each point."""
        return 1 + len(self.theta or ())

    @property
    def estimated_kernels(self) -> tuple[Kernel, ...]:
        """A screening adds l1, whose moment is mu* and costs it no further run."""
        if self.screening and "l1" not in [kernel.name for kernel in self.kernels]:
            return (*self.kernels, Lp(1))
        return self.kernels

    def plain(self) -> dict[str, Any]:
        """What a result keeps of them, fit for JSON."""
        names = self.inputs.names
        return {
            "inputs": list(names),
            "order": list(self.order),
            "tol": self.tol,
            "budget": self.budget,
            "confidence": self.confidence,
            "emulate": self.emulate,
            "theta": None if self.theta is None else self.theta.plain(),
            "theta_name": self.theta and self.theta.name,
            "theta_seconds": self.theta and self.theta.seconds,
            **({"threshold": self.threshold} if self.screening else {}),
            "groups": {name: [names[j] for j in g.columns] for name, g in self.groups.items()},
            "kernels": [kernel.name for kernel in self.kernels],
        }


MOST_INPUTS = 2000
"""One unit of a design holds a number for each pair of inputs."""


def calls(budget: object) -> int:
    """A whole number of model calls; 1e6 will do."""
    if isinstance(budget, bool) or not isinstance(budget, Real) or float(budget) % 1 != 0:
        raise ValueError(f"`budget` must be a whole number of model calls, not {budget!r}.")
    return int(float(budget))


def choice(name: str, value: object) -> bool | None:
    """True, False, or None for kbsa's own choice."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)
