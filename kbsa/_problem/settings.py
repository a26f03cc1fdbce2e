"""What an analysis is asked for, checked once."""

from dataclasses import dataclass
from typing import Any

from kbsa._problem import arguments
from kbsa._problem.inputs import Inputs
from kbsa._problem.labels import names_in
from kbsa._problem.theta import Theta, trapezoid_weights
from kbsa._types import Array
from kbsa.core.arguments import fraction
from kbsa.core.kernels import Kernel, Lp, resolve
from kbsa.core.target_laws import Group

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
        if len(inputs.names) > arguments.MOST_INPUTS:
            raise ValueError(
                f"There are {len(inputs.names):,} inputs; the limit is {arguments.MOST_INPUTS:,}."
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
            budget=None if budget is None else arguments.calls(budget),
            confidence=fraction("confidence", confidence, 0.95, below=1),
            emulate=arguments.choice("emulate", emulate),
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
            **({"threshold": self.threshold} if self.screening else {}),
            "groups": {name: [names[j] for j in g.columns] for name, g in self.groups.items()},
            "kernels": [kernel.name for kernel in self.kernels],
        }
