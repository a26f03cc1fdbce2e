"""The answer in words, which claim no more than the confidence intervals show."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from kbsa._results.frames import Probability


class Ranking:
    """Sentences that rank the inputs by one kind of index, for one kernel.

    One input ranks above another only if their confidence intervals do not overlap.

    Parameters
    ----------
    result
        A `Result`, or a data frame with the columns input, value, low and high.
    kernel
        The kernel's name. It may be left out if the result has only one.
    kind
        "first_order", "total" or "upper_bound".
    """

    def __init__(self, result: Any, kernel: str | None = None, kind: str = "total") -> None:
        rows = result.to_frame() if hasattr(result, "to_frame") else result
        for column, wanted in ("kernel", kernel), ("kind", kind):
            if column in rows and wanted:
                rows = rows[rows[column] == wanted]
        if rows.empty or rows["input"].duplicated().any():
            raise ValueError(
                f"The kernel {kernel!r} and the kind {kind!r} must leave one index for each input. "
                "Name a kernel and a kind that the result has."
            )
        self._rows = rows.set_index("input").sort_values("value", ascending=False, kind="stable")

    def above(self, one: str, other: str) -> bool:
        """Whether the interval of the input `one` lies wholly above that of the input `other`."""
        return bool(self._rows.low[one] > self._rows.high[other])

    @property
    def leaders(self) -> list[str]:
        """The inputs that no other ranks above, from the largest estimate down."""
        return list(self._rows.index[~(self._rows.low.max() > self._rows.high)])

    def value(self, name: str) -> str:
        """The index of the input `name`, as in "0.123 ± 0.005". The longer side is rounded up."""
        value, low, high = self._rows.loc[name, ["value", "low", "high"]]
        side = max(high - value, value - low)
        shown = f"{math.ceil(1000 * side - 1e-6) / 1000:z.3f}" if math.isfinite(side) else "?"
        return f"{value:z.3f} ± {shown}"

    def lead(self) -> str:
        """Text such as "a ranks first (0.500 ± 0.010)", or that several share the first rank."""
        first, *level_with = self.leaders
        if not level_with:
            return f"{first} ranks first ({self.value(first)})"
        return f"{self.listed(map(self._named, self.leaders))} cannot be told apart for first rank"

    def compare(self, one: str, other: str) -> str:
        """Text on two inputs: "b (0.500 ± 0.010) is above a (...)", or that they overlap."""
        for upper, lower in (one, other), (other, one):
            if self.above(upper, lower):
                return f"{self._named(upper)} is above {self._named(lower)}"
        return f"{self._named(one)} and {self._named(other)} cannot be told apart"

    def _named(self, name: str) -> str:
        return f"{name} ({self.value(name)})"

    @staticmethod
    def listed(items: Iterable[object]) -> str:
        """The `items` as text, such as "a, b and c", or "none"."""
        *others, last = [str(item) for item in items] or ["none"]
        return f"{', '.join(others)} and {last}" if others else last


TOO_WIDE = 0.1
"""A tie between totals whose intervals are wider than this shows too few runs, not equal inputs."""
NEGLIGIBLE = 0.05
"""The total index below which an input can be fixed."""
TWO_TOTALS = (
    "For the total index, the other inputs follow the input that varies, as their dependence "
    "implies, and the result can depend on their order. For the independent total, they keep their "
    "values. The effects of dependent inputs can cancel, so totals can sum to less than 1."
)
OF_CURVES = (
    "For a curve, the l2 index compares the root mean squares of the variances over theta. The "
    "generalised Sobol' index compares their sums: for that, leave `theta` out."
)
MOST_NAMED = 6
"""A sentence counts the inputs past these."""
UNREAD = 0.001
"""An independent total that may be below this is taken for that of an input which is not read."""
OFFSET = (
    "has a small total only because the other inputs offset it, as the independent total shows",
    "have a small total only because the other inputs offset them, as the independent total shows",
)
REDUNDANT = (
    "has a large total, but adds little once the other inputs are known",
    "have large totals, but each adds little once the other inputs are known",
)
"""These two end a sentence on one input, or on several."""
TOTALS = ("total", "independent_total")
INDICES = {"first_order": "first-order index", "total": "total index", "upper_bound": "upper bound"}
ESTIMATORS = {
    "exact": "exact sums",
    "direct": "sampling the model",
    "bounds": "an emulator with error bounds",
    "lines": "conditional sampling of an emulator, with error bounds",
    "one-step": "the one-step estimator",
}


def main_kernel(frame: pd.DataFrame) -> str:
    """The kernel to speak of: one that gives Sobol' indices if there is one, or else the first."""
    kernels = list(frame["kernel"].unique())
    return next((kernel for kernel in kernels if kernel in ("quadratic", "l2")), kernels[0])


def ranking_kind(frames: Iterable[pd.DataFrame]) -> str:
    """The one kind of index that ranks the inputs in all these tables.

    It is the total, unless some are withheld, or tie only because their intervals are wide.
    """
    for frame in frames:
        total, first_order = (
            _of_kind(frame, kind).dropna(subset="value") for kind in ("total", "first_order")
        )
        if set(frame["kind"]) == {"upper_bound"}:
            return "upper_bound"
        if first_order.empty:
            continue
        first = total[total["input"].isin(Ranking(total).leaders)] if len(total) else total
        if total.empty or (len(first) > 1 and _width(first) > max(TOO_WIDE, _width(first_order))):
            return "first_order"
    return "total"


def ranked(frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    """That kind of index, from the largest down."""
    return _of_kind(frame, kind).sort_values("value", ascending=False, kind="stable")


def _of_kind(frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Those of the main kernel."""
    return frame[(frame["kernel"] == main_kernel(frame)) & (frame["kind"] == kind)]


def by_largest(frames: Sequence[pd.DataFrame]) -> list[str]:
    """The inputs, by their largest ranking index in any of these tables."""
    return list(ranked(pd.concat(frames), ranking_kind(frames))["input"].unique())


def lead(frame: pd.DataFrame, kind: str) -> str:
    """Such as "a ranks first (total index 0.500 ± 0.010), and b ranks second (0.300 ± 0.010)"."""
    rows = ranked(frame, kind).dropna(subset="value")
    if rows.empty:
        return "no input has an index"
    ranking, index = Ranking(rows, kind=kind), INDICES[kind]
    first, *level_with = ranking.leaders
    if level_with:
        names = some([first, *level_with])
        return (
            f"{names} cannot be told apart for first rank; the largest {index} is "
            f"{ranking.value(first)}"
        )
    text = f"{first} ranks first ({index} {ranking.value(first)})"
    following = Ranking(rows[1:], kind=kind).leaders if len(rows) > 1 else []
    if len(following) == 1 and rows["low"].iloc[1] > 0:
        text += f", and {following[0]} ranks second ({ranking.value(following[0])})"
    return text


def fixable(frames: Sequence[pd.DataFrame]) -> list[str]:
    """The inputs whose two totals are negligible, by their whole intervals, in all these tables.

    Many small indices can add up to a large one, so the sum of the estimates must be small too.
    """
    totals = pd.concat(_of_kind(frame, kind) for frame in frames for kind in TOTALS)
    worst = totals.fillna(math.inf).groupby("input", sort=False)[["value", "high"]].max()
    small = worst["value"][worst["high"] < NEGLIGIBLE].clip(lower=0)
    sums = small.sort_values(kind="stable").cumsum()
    return [name for name in small.index if sums[name] < NEGLIGIBLE]


def what_to_fix(
    frames: Sequence[pd.DataFrame], *, dependent: bool, correlated: Sequence[str]
) -> str:
    """Which inputs matter to none of the questions whose tables these are.

    None is named that is `correlated` from the start. If a and b nearly agree, both totals of a in
    a - b + c are small, and yet fixing a sets the variance of b free.
    """
    for kind, name in zip(TOTALS, ("total indices", "independent totals"), strict=True):
        if any(not _of_kind(frame, kind)["value"].count() for frame in frames):
            return f"Without {name}, no input can be shown safe to fix."
    candidates = fixable(frames)
    names = [name for name in candidates if name not in correlated]
    others = [name for name in frames[0]["input"].unique() if name not in names]
    totals = "a total and an independent total" if dependent else "a total index"
    small = f"below {NEGLIGIBLE:g} for {'all three' if len(frames) == 3 else 'both'} questions"
    if not candidates:
        return (
            f"No input can safely be fixed at a constant: that takes {totals} whose upper "
            f"confidence limit is {small}."
        )
    which = Ranking.listed(names)
    if len(names) > max(MOST_NAMED, len(others)):
        which = f"Every input but {Ranking.listed(others)}"
    said = [f"{which} can be fixed at a constant, with {totals} {small}."] if names else []
    if doubtful := [name for name in candidates if name in correlated]:
        said.append(
            f"Small totals do not make it safe to fix {some(doubtful)}, as correlated inputs can "
            "cancel each other."
        )
    return " ".join(said)


def disagreements(
    frame: pd.DataFrame, correlated: Sequence[Sequence[str]], power: int
) -> list[str]:
    """On the inputs of which one total is significantly negligible, and the other is not.

    The indices have been raised to that `power`.
    """
    total, independent = (ranked(frame, kind).set_index("input") for kind in TOTALS)
    small, endings = NEGLIGIBLE**power, defaultdict(list)
    own = set(independent.index[independent.high >= small])
    for name in total.index:
        partners = [other for pair in correlated if name in pair for other in pair if other in own]
        if total.high[name] < small < independent.low[name]:
            endings[OFFSET].append(name)
        elif not independent.high[name] < small < total.low[name]:
            continue
        elif partners and independent.low[name] < UNREAD**power:
            link = f"correlation with {some(partners)}"
            endings[f"matters only through its {link}", f"matter only through their {link}"].append(
                name
            )
        else:
            endings[REDUNDANT].append(name)
    return [f"{some(names)} {ending[len(names) > 1]}." for ending, names in endings.items()]


def screened(verdict: pd.DataFrame, threshold: float) -> str:
    """An input is active if any kernel says so, and negligible if all do."""
    active = list(verdict.index[(verdict == "active").any(axis=1)])
    negligible = int((verdict == "negligible").all(axis=1).sum())
    undecided = len(verdict) - len(active) - negligible
    return (
        f"Active at the threshold {threshold:g}: {some(active)}. "
        f"Negligible: {negligible} of the {len(verdict)} inputs. Undecided: {undecided}."
    )


def how_often(probability: Probability, confidence: float) -> str:
    ends = probability.value, probability.low, probability.high
    # The fewest digits, from two to six, that tell the three numbers apart.
    digits = next((k for k in range(2, 6) if len({f"{end:.{k}g}" for end in ends}) == 3), 6)
    value, low, high = (f"{end:.{digits}g}" for end in ends)
    what = "The behaviour has a probability of" if probability.yes_no else "The mean weight is"
    if low == high:
        return f"{what} {value}."
    return f"{what} {value} ({level(confidence)} confidence interval {low} to {high})."


def meaning(kernels: Sequence[str], scale: str) -> str:
    """How the values relate to the paper's indices and to Sobol's."""
    root, said = scale == "root", []
    if like_sobol := [kernel for kernel in kernels if kernel in ("quadratic", "l2")]:
        sobol = "Sobol' indices" if root else "the squares of Sobol' indices"
        said.append(f"For one scalar output, the {some(like_sobol)} values are {sobol}.")
    if others := [kernel for kernel in kernels if kernel not in like_sobol]:
        scaled = "the square roots" if root else "on the squared scale"
        said.append(f"The {some(others)} values are {scaled} of Lamboni's kernel-based indices.")
    if "l1" in kernels and root:
        said.append("An l1 value is a ratio of mean absolute deviations, not a share of variance.")
    return " ".join(said)


def method(plan: Mapping[str, str | None], groups: Mapping[str, Sequence[str]]) -> str:
    """Which estimator gave which indices."""
    first, of_groups, total = (plan[kind] for kind in ("first_order", "groups", "total"))
    assert first is not None
    if total in (first, None):
        return f"The indices come from {ESTIMATORS[first]}."
    grouped = of_groups != first and any(len(members) > 1 for members in groups.values())
    which = "The first-order indices of single inputs" if grouped else "The first-order indices"
    if grouped and of_groups != total:
        return (
            f"{which} come from {ESTIMATORS[first]}, those of groups from "
            f"{ESTIMATORS[str(of_groups)]}, and the others from {ESTIMATORS[str(total)]}."
        )
    return f"{which} come from {ESTIMATORS[first]}, and the others from {ESTIMATORS[str(total)]}."


def level(confidence: float) -> str:
    return f"{100 * confidence:g}%"


def some(names: Sequence[str]) -> str:
    """Such as "a, b and c". A long list ends in "and 12 others"."""
    if len(names) > MOST_NAMED:
        names = [*names[: MOST_NAMED - 1], f"{len(names) - MOST_NAMED + 1} others"]
    return Ranking.listed(names)


def _width(rows: pd.DataFrame) -> float:
    return float((rows["high"] - rows["low"]).max())
