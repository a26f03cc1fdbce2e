"""What the reader of a result must be told, and whether the result has converged."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kbsa._entry.plan import Plan
from kbsa._entry.problem import Problem
from kbsa._estimators import Estimator
from kbsa._estimators.arrays import IndexArrays
from kbsa._estimators.direct import without_index
from kbsa._problem.settings import Settings
from kbsa._types import Array
from kbsa.core import Dependency

INFORMATIVE = 0.25
"""Without a `tol`, the largest half-width of a first-order interval in a result that converged."""
WIDE = 0.05
"""From this half-width on, a note says what would narrow an emulator's intervals."""
DOMINATED = 0.1
"""An output whose deviation is below this share of another's has under 1% of an l2 index."""


def warn_of(messages: Iterable[str]) -> None:
    """Raise each message once, as a warning that points at the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("kbsa."):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, RuntimeWarning, stacklevel=level)


def too_wide(numbers: Array, settings: Settings, runs: int, remedy: str) -> str | None:
    """Why the `numbers` (4, parts, groups, kernels, kinds) have not converged, if they have not."""
    value, _, low, high = numbers
    # NaN marks an index that is withheld, and counts for nothing.
    widest = np.nan_to_num(np.maximum(high - value, value - low), posinf=np.inf).max()
    if settings.tol is not None and widest > settings.tol:
        return (
            f"tol={settings.tol:g} was not reached: after {runs:,} model calls the widest "
            f"half-width is {widest:.2g}. {remedy}"
        )
    half_widths = np.nan_to_num(high - low)[..., 0] / 2
    worst = (*np.unravel_index(half_widths.argmax(), half_widths.shape), 0)
    if half_widths.max() > INFORMATIVE if settings.tol is None else half_widths.max() >= 1 / 2:
        return (
            f"The result has not converged: from {runs:,} runs, the first-order interval of "
            f"{list(settings.groups)[worst[1]]!r} is still [{low[worst]:.2f}, {high[worst]:.2f}]. "
            "It takes more runs to rank the inputs."
        )
    return None


@dataclass(frozen=True)
class Notes:
    """The notes on one `part` of the outputs. `fit` describes the emulator behind its totals."""

    problem: Problem
    plan: Plan
    dependency: Dependency | None
    estimates: IndexArrays
    settings: Settings
    part: int
    fit: dict[str, Any] | None

    @property
    def all(self) -> list[str]:
        """From what the runs were taken for, to how far the answer can be trusted."""
        notes = [*self.problem.notes(self.plan.first_order), self._withheld(), self._groups()]
        if self.dependency is not None:
            own = without_index(self.estimates.value[self.part], self.settings)
            notes += [self.dependency.note, own if self.part else self._dominated()]
        if self.plan.total is Estimator.DIRECT:
            notes.append(self._noise_of_repeats())
        notes += self._heavy_tails()
        if self.fit is not None:
            notes += [self._emulator(self.fit), self._noise_of_fit(self.fit), self._limit(self.fit)]
        return [note for note in [*notes, self._no_independent_totals(), self.too_wide] if note]

    @property
    def warnings(self) -> list[str]:
        """The notes that are also raised as warnings."""
        missed = self.too_wide if self.settings.tol is not None else None
        return [*self._heavy_tails(), *filter(None, [missed])]

    @cached_property
    def too_wide(self) -> str | None:
        """Why the result has not converged. That of all outputs answers for each named one too."""
        model, part = self.problem.model, self.part
        listed = model.layout.named or model.chosen is not None
        remedy = "Raise `budget` or `tol`."
        if part and not listed:
            remedy = "For `tol` to apply to this output, list it in `outputs=`."
        elif model.noise.found:
            remedy = (
                "The model is noisy: average several runs in it, or give a `budget` and no `tol`."
            )
        parts = slice(None) if listed and not part else slice(part, part + 1)
        numbers = self.estimates.numbers[..., 0]
        if self.estimates.independent_total is not None:
            numbers = np.concatenate([numbers, self.estimates.independent_total[..., None]], -1)
        return too_wide(numbers[:, parts], self.settings, model.runs, remedy)

    @property
    def _parts(self) -> list[tuple[str, ...]]:
        return self.problem.model.layout.parts(self.settings.outputs)

    def _withheld(self) -> str | None:
        lacking = np.isnan(self.estimates.value[0, :, :, 1, 0]).any()
        return self.problem.why_no_totals if lacking and self.dependency is None else None

    def _no_independent_totals(self) -> str | None:
        found, total = self.estimates.independent_total, self.estimates.value[self.part, ..., 1, 0]
        if found is None or not (np.isnan(found[0, self.part]) & ~np.isnan(total)).any():
            return None
        if self.plan.independent_total is None:
            return (
                "The independent totals of dependent inputs are not given, as they need an "
                "emulator. For them, pass `emulate=True`."
            )
        return (
            "The independent totals are not given, as the behaviour is too thin along some input. "
            "Widen the behaviour."
        )

    def _groups(self) -> str | None:
        names = [name for name, group in self.settings.groups.items() if len(group.columns) > 1]
        if self.plan.groups is not Estimator.ONE_STEP or not names:
            return None
        return (
            f"The regression can miss interactions within the groups {names}. So their first-order "
            "indices may be too low, and their intervals reach up to 1."
        )

    def _dominated(self) -> str | None:
        assert self.estimates.deviation is not None
        pairs = zip(self._parts[1:], self.estimates.deviation[1:], strict=True)
        deviations = {name: deviation for (name,), deviation in pairs}
        largest = max(deviations, key=deviations.__getitem__, default="")
        small = [
            name for name, one in deviations.items() if 0 < one < DOMINATED * deviations[largest]
        ]
        if not small:
            return None
        ratio = deviations[largest] / max(deviations[name] for name in small)
        return (
            f"The output {largest!r} dominates {small} in these joint indices: in the units given, "
            f"its standard deviation is at least {ratio:.3g} times as large. Read each output's "
            "own indices in `result.by_output`, choose some with `outputs=`, or standardise them."
        )

    def _heavy_tails(self) -> list[str]:
        """An index needs the moments up to its kernel's power, and its interval twice as many."""
        tails = self.estimates.tail_index
        return [
            f"The output's tails look too heavy for the kernel {kernel.name!r}: by Hill's "
            f"estimator, its moments above order {tails[self.part]:.1f} are infinite. "
            "Its indices and intervals may mislead. Take a kernel of lower power, or transform or "
            "truncate the output."
            for kernel in self.settings.kernels
            if tails is not None and tails[self.part] < 2 * kernel.power
        ]

    def _noise_of_repeats(self) -> str | None:
        model, deviations = self.problem.model, self.estimates.deviation
        if not model.noise.found or deviations is None:
            unchecked = model.checked and not model.noise.repeats
            return (
                "The budget left no run to repeat, so the model was not checked for noise."
                if unchecked
                else None
            )

        def deviation(names: Sequence[str]) -> float:
            return model.noise.deviation(model.layout.columns(names))

        text = ""
        if size := deviation(self._parts[self.part]):
            share = min(size / (deviations[self.part] or size), 1) ** 2
            text = (
                f"The model is noisy: {model.noise.repeats:,} repeated runs show noise with a "
                f"standard deviation of about {size:.2g}, or {100 * share:.3g}% of the output's "
                f"variance. {_about_noise(share)} "
            )
        if deviation(model.layout.names if model.weighed is None else model.weighed):
            text += "The weight reads a noisy output, which the intervals do not allow for."
        return text.strip()

    def _noise_of_fit(self, fit: dict[str, Any]) -> str | None:
        if not fit["noise"]:
            return None
        return (
            f"The model is noisy: noise makes about {_percent(fit['noise'])} of the output's "
            f"variance. {_about_noise(fit['noise'])}"
        )

    def _emulator(self, fit: dict[str, Any]) -> str:
        text = (
            f"The indices come from an emulator fitted to {fit['runs']:,} runs. In leave-one-out "
            f"cross-validation, it leaves {_percent(1 - fit['predictivity'])} of the "
            "output's variance unexplained"
        )
        if self.problem.weight.needs_model:
            text += (
                " within the behaviour, and the emulator's target distribution differs from the "
                f"model's by {_percent(fit['misplaced'] / 2)} in total variation distance"
            )
        return text + ". The confidence intervals include that error."

    def _limit(self, fit: dict[str, Any]) -> str | None:
        """The largest of the emulator's errors, if it makes intervals wide, with its remedy."""
        widths = (self.estimates.high - self.estimates.low)[self.part, ..., 0] / 2
        first, total, bound = np.nan_to_num(widths).max(axis=(0, 1))
        emulation = self.problem.emulation
        if emulation.nugget_share > 0.5 and not emulation.noisy:
            unexplained = (
                "variation that looks like noise, as from a random model or a column that is left "
                "out. Repeat some points, so that kbsa can measure the noise, or average several "
                "runs"
            )
        else:
            unexplained = (
                "detail that the runs are too few to show. Add runs, or analyse a smoother output, "
                "such as a logarithm or the quantity behind a yes/no one"
            )
        border = (
            "the behaviour's boundary, which the emulator locates only roughly. See "
            "`plot_fit()`, and add runs near it, as kbsa.propose and a larger `budget` do"
        )
        unseen = (
            "parts of the inputs' distribution that no run has reached, and that may hold "
            f"{_percent(fit['unseen'])} of the behaviour. Add the runs that kbsa.propose or a "
            "larger `budget` choose"
        )
        causes = {
            unexplained: 1 - fit["predictivity"],
            border: fit["misplaced"] / 2,
            unseen: 2 * fit["unseen"],
        }
        cause = max(causes, key=causes.__getitem__)
        if (bound if self.settings.screening else total) < WIDE or causes[cause] < WIDE / 2:
            return None
        known = f"The upper bounds have half-widths of up to {bound:.2g}"
        if not self.settings.screening:
            known = (
                f"The first-order indices have half-widths of up to {first:.2g}, and the totals of "
                f"up to {total:.2g}"
            )
        return f"{known}. What limits them most is {cause}."


def _about_noise(share: float) -> str:
    return (
        "First-order indices are shares of the whole variation, noise included. Each total and "
        "upper bound includes the noise, so an input with no effect has an l2 total of about "
        f"{share:.2g}, not 0. To be rid of it, average several runs in the model."
    )


def _percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{float(f'{100 * share:.2g}'):g}%"
