"""A question to a file of runs, put without code: from a shell, or by config.yaml."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsa_compendium._distributions import distribution
from kbsa_compendium._errors import CompendiumError

if TYPE_CHECKING:
    import kbsa

WITHOUT_CODE = {
    "weights.finite()": "Without code, set `skip_missing` in config.yaml, or add --skip-missing.",
    "kbsa.analyze_runs.": "From a shell, that is `kbsa analyze` with no bounds or labels.",
    "where={": "Without code, set `where` in config.yaml, or add --where NAME=VALUE.",
    "`last_of`": "Without code, set `last_of` in config.yaml, or add --last-of NAME.",
}
"""How to follow the library's advice, by the words that give it."""


@dataclass(frozen=True, kw_only=True)
class Question:
    """A question to a file of runs: what governs some outputs, within a behaviour?

    Parameters
    ----------
    file
        The path of a table with a row for each run, or a list of paths to stack or join.
    outputs
        The columns to analyse.
    inputs
        The inputs' columns. By default, those that have `distributions`, or else all the others.
    missing
        The values that mark a failed run.
    where
        Keep the rows in which these columns have these values.
    last_of
        The column that names the runs, if each has several rows. Its last row is kept.
    distributions
        For each input, text such as "norm(1000, 100)". By default, the empirical distributions.
    above, below
        The behaviour's bounds, which are strict.
    labels
        The behaviour's labels, in place of bounds, for a column of text.
    on
        The column that the bounds or the labels test. By default the first output.
    skip_missing
        Whether runs that lack an output are left out of the behaviour. Otherwise they are refused.
    kernels
        Any of "l1", "l2" and "quadratic".
    seed
        The seed of the analysis.
    """

    file: str | Path | Sequence[str | Path]
    outputs: Sequence[str]
    inputs: Sequence[str] = ()
    missing: Sequence[float | str] = ()
    where: Mapping[str, object] = field(default_factory=dict)
    last_of: str = ""
    distributions: Mapping[str, object] = field(default_factory=dict)
    above: float | None = None
    below: float | None = None
    labels: Sequence[str] = ()
    on: str = ""
    skip_missing: bool = False
    kernels: Sequence[str] = ("l1", "quadratic")
    seed: int = 0

    def __post_init__(self) -> None:
        for name, bound in self._bounds.items():
            if type(bound) not in (int, float) or math.isnan(bound):
                raise CompendiumError(f"`{name}` must be a number, not {bound!r}.")
        if self.seed < 0:
            raise CompendiumError(f"`seed` must be a whole number from 0 up, not {self.seed}.")
        if not self.outputs:
            raise CompendiumError("Name at least one column in `outputs`.")
        if self.on and not self._bounds and not self.labels:
            raise CompendiumError(f"Give `labels`, `above` or `below` for the column {self.on!r}.")
        if self.labels and self._bounds:
            raise CompendiumError("Give `labels` for a column of text, or bounds, but not both.")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise CompendiumError(f"There can be no run {self.behaviour}. Are the bounds swapped?")

    @property
    def behaviour(self) -> str:
        """Such as "where peak is above 2", or "over all runs"."""
        clauses = [f"{self._column} is {self._bounds_in_words}"] if self._bounds else []
        if self.labels:
            clauses.append(f"{self._column} is {' or '.join(map(str, self.labels))}")
        for name, values in self.where.items():
            listed = values if isinstance(values, list | tuple) else [values]
            clauses.append(f"{name} is {' or '.join(map(str, listed))}")
        clauses += ["no output is missing"] if self.skip_missing else []
        return f"where {' and '.join(clauses)}" if clauses else "over all runs"

    def analyze(self) -> "kbsa.Result":
        """The result of `kbsa.analyze_runs`. Warnings go to its notes, and are not raised."""
        import kbsa

        result, caught = self._put_to(kbsa.analyze_runs)
        _warn_unless_noted(caught, [result])
        return result

    def explain(self) -> "kbsa.Explanation":
        """The result of `kbsa.explain`. Warnings go to its notes, and are not raised."""
        import kbsa

        if not self._has_behaviour:
            raise CompendiumError(
                "There is no behaviour to explain. Give `above`, `below` or `labels`, or use "
                "`kbsa analyze` for the indices over all runs."
            )
        story, caught = self._put_to(kbsa.explain)
        _warn_unless_noted(caught, [story.overall, story.whether, story.within])
        return story

    def explanations(self) -> dict[str, "kbsa.Explanation"]:
        """Each output's own explanation. There is none unless a behaviour divides the runs.

        Any other reason for which there is none is raised as a warning. `analyze` may yet answer.
        """
        try:
            return by_output(self.explain()) if self._has_behaviour else {}
        except CompendiumError as error:
            if "occurs in all" not in str(error):
                warnings.warn(f"There is no explanation. {error}", RuntimeWarning, stacklevel=2)
            return {}

    @property
    def _has_behaviour(self) -> bool:
        return bool(self._bounds or self.labels or self.skip_missing)

    def _put_to(self, entry: Callable[..., Any]) -> tuple[Any, list[warnings.WarningMessage]]:
        """What an entry point of kbsa answers, and what it warns of."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                found = entry(
                    self._runs,
                    outputs=list(map(str, self.outputs)),
                    inputs=self._inputs(),
                    missing=self.missing,
                    where=self.where,
                    last_of=str(self.last_of) or None,
                    weight=self._weight(),
                    kernels=self.kernels,
                    rng=self.seed,
                )
        except OSError as error:
            file = error.filename or self._runs
            raise CompendiumError(f"Cannot read {file}: {error.strerror or error}.") from None
        except (ValueError, TypeError) as error:
            hints = [hint for word, hint in WITHOUT_CODE.items() if word in str(error)]
            raise CompendiumError(" ".join([str(error), *hints])) from None
        return found, caught

    @property
    def _runs(self) -> str | Path | Sequence[str | Path]:
        """One file stands by itself, as it may be a store's folder."""
        if isinstance(self.file, list | tuple) and len(self.file) == 1:
            return self.file[0]
        return self.file

    @property
    def _bounds(self) -> dict[str, float]:
        given = {"above": self.above, "below": self.below}
        return {name: bound for name, bound in given.items() if bound is not None}

    @property
    def _bounds_in_words(self) -> str:
        return " and ".join(f"{name} {bound:.15g}" for name, bound in self._bounds.items())

    @property
    def _column(self) -> str:
        return self.on or str(self.outputs[0])

    def _inputs(self) -> Any:
        """The names of the inputs, or each one's distribution."""
        names, given = (
            list(map(str, self.inputs)),
            {str(k): v for k, v in self.distributions.items()},
        )
        if not given:
            return names or None
        if lacking := [name for name in names if name not in given]:
            raise CompendiumError(
                f"The inputs {lacking} have no distribution. Give one for every input, or for none."
            )
        return {name: distribution(name, given[name]) for name in dict.fromkeys([*names, *given])}

    def _weight(self) -> Any:
        from kbsa import weights

        weight = weights.finite() if self.skip_missing else weights.Weight()
        if self._bounds:
            low, high = self._bounds.get("above", -math.inf), self._bounds.get("below", math.inf)
            name = f"{self._column} {self._bounds_in_words}"
            weight *= weights.on_output(
                lambda y: (y > low) & (y < high), output=self._column, name=name
            )
        if self.labels:
            weight *= weights.labelled(*map(str, self.labels), output=self._column)
        return weight


def _warn_unless_noted(
    caught: Sequence[warnings.WarningMessage], results: Sequence["kbsa.Result"]
) -> None:
    each = [one for result in results for one in (result, *result.by_output.values())]
    notes = {note for one in each for note in one.notes}
    for warning in caught:
        if str(warning.message) not in notes:
            warnings.warn(warning.message, stacklevel=3)


def by_output(story: "kbsa.Explanation") -> dict[str, "kbsa.Explanation"]:
    """The explanation of each output, or of each label, on its own."""
    stories = {}
    for name, within in story.within.by_output.items():
        effects = story.effects
        if "output" in effects:
            own = (effects["output"] == name) | (effects["question"] == "whether")
            effects = effects[own].drop(columns="output")
        overall = story.overall.by_output[name]
        stories[name] = replace(story, overall=overall, within=within, effects=effects)
    return stories
