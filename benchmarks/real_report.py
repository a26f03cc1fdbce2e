"""The tables of `benchmarks.real`: its raw results, scored against the reference values."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import real_references

CASE = ["scope", "kind", "runs", "method", "model"]
LEGEND = """\
The methods: `laws` and `no-laws` are kbsa.analyze_runs, `analyze` is kbsa.analyze, `rows-alone`
smooths the rows within the behaviour, and `process` is scikit-learn's Gaussian process.

- The reference has a standard error s of its own. `reference` is its root mean square, and the RMSE
  is the root of the mean of error² - s². An RMSE below half of `reference` cannot be measured: it
  is then given as that half, marked †, and its ratios use that half too.
- `coverage` adds 1.96 s to each arm of an interval in quadrature. An exact normal 95% interval then
  covers the reference 95% of the time, but so does any that is much narrower than s. `strict` adds
  nothing, and errs low. The seeds share a reference, so its error does not average out.
- A missing value or a refusal counts as not covered. `worst` is the coverage of the worst input.
- `half-width` is a root mean square. Ratios to `rows-alone` compare the same tables.
- `seconds` is the median processor time, less the model's. `MB` is the largest peak, with the
  model's package for `analyze`. `warned` is the share of seeds with a RuntimeWarning."""


def score(results: pd.DataFrame, references: pd.DataFrame) -> pd.DataFrame:
    """The results that have a reference, each with its error and whether it was covered."""
    rows = results.merge(references, on=["model", "scope", "kind", "input"])
    error = rows.value - rows.reference
    arm = (rows.value - rows.low).where(error > 0, rows.high - rows.value)
    allowance = stats.norm.ppf(0.975) * rows.reference_error
    has_interval = rows.method != "process"
    return rows.assign(
        error=error,
        half_width=(rows.high - rows.low) / 2,
        covered=(error.abs() <= np.hypot(arm, allowance)).astype(float).where(has_interval),
        strict=rows.reference.between(rows.low, rows.high).astype(float).where(has_interval),
    )


def accuracy(rows: pd.DataFrame) -> dict:
    """The figures that both tables have."""
    reference = np.sqrt(np.mean(rows.reference_error**2))
    square = (rows.error**2 - rows.reference_error**2).mean()
    rmse = np.sqrt(np.maximum(square, reference**2 / 4))
    half_width = np.sqrt((rows.half_width**2).mean())
    return {
        "RMSE": rmse,
        "†": "†" if square < reference**2 / 4 else "",
        "reference": reference,
        "largest error": rows.error.abs().max(),
        "half-width": half_width,
        "half-width / RMSE": ratio(half_width, rmse),
        "coverage": rows.covered.mean(),
        "strict": rows.strict.mean(),
    }


def ratio(above: float, below: float) -> float:
    return above / below if below > 0 else np.nan


def summary(rows: pd.DataFrame, scored: pd.DataFrame) -> dict:
    """The first table's line for the `rows` of one case. Its peers are found in `scored`."""
    trials = rows.drop_duplicates("seed")
    same = ["model", "scope", "kind", "runs"]
    peers = scored.merge(rows[same].head(1))
    alone = peers[(peers.method == "rows-alone") & peers.seed.isin(rows.seed)]
    if trials.method.iloc[0] == "analyze":
        alone = alone.head(0)
    ours, theirs = accuracy(rows[rows.seed.isin(alone.seed)]), accuracy(alone)
    seconds = trials.cpu_seconds.median()
    process = peers[peers.method == "process"].cpu_seconds.median()
    return {
        "seeds": len(trials),
        **accuracy(rows),
        "worst": rows.groupby("input").covered.mean().min(),
        "RMSE / rows alone": ratio(ours["RMSE"], theirs["RMSE"]),
        "half-width / rows alone": ratio(ours["half-width"], theirs["half-width"]),
        "seconds": seconds,
        "seconds / process": ratio(seconds, process),
        "MB": trials.megabytes.max(),
        "warned": trials.warnings.notna().mean(),
        "missing": rows.value.isna().mean(),
    }


def by_model(scored: pd.DataFrame) -> pd.DataFrame:
    """A line for each case, and the geometric means of the ratios over the models."""
    lines = []
    for setting, models in scored.groupby(CASE[:-1]):
        labels = dict(zip(CASE[:-1], setting, strict=True))
        block = pd.DataFrame(
            labels | {"model": model} | summary(rows, scored)
            for model, rows in models.groupby("model")
        )
        lines += block.to_dict("records")
        if len(block) > 1:
            means = np.exp(np.log(block.filter(like=" / ")).mean(skipna=False))
            lines.append(labels | {"model": "geometric mean"} | means.to_dict())
    return pd.DataFrame(lines)


def by_input(scored: pd.DataFrame) -> pd.DataFrame:
    keys = [*CASE, "input"]
    return pd.DataFrame(
        dict(zip(keys, labels, strict=True))
        | {"index": rows.reference.iloc[0], "bias": rows.error.mean()}
        | accuracy(rows)
        for labels, rows in scored.groupby(keys)
    )


def cell(column: str, value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, str):
        return value
    if column in ("runs", "seeds", "MB"):
        return f"{value:,.0f}"
    if column in ("coverage", "strict", "worst", "warned", "missing"):
        return f"{value:.0%}"
    if column == "seconds" or " / " in column:
        return f"{value:.2f}"
    return f"{value:.4f}"


def markdown(table: pd.DataFrame) -> str:
    cells = table.apply(lambda column: [cell(column.name, value) for value in column])
    cells["RMSE"] += cells.pop("†")
    lines = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(results: pd.DataFrame) -> str:
    scored = score(results, real_references.load())
    tables = markdown(by_model(scored)), markdown(by_input(scored))
    return "\n\n".join(["## By model", tables[0], LEGEND, "## By input", tables[1]])
