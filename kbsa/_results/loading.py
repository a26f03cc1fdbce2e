"""Reading a saved result or explanation of any version. docs/formats.md describes them."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from kbsa._files import PathLike
from kbsa._results.explanation import QUESTIONS, Explanation
from kbsa._results.frames import Probability
from kbsa._results.json import EXPLANATION, RESULT, VERSIONS
from kbsa._results.result import Result, Screening

Document = dict[str, Any]
"""Plain JSON, not yet checked."""


def load(path: PathLike) -> Result | Explanation:
    """Read the `Result`, `Screening` or `Explanation` that its method `save` wrote.

    Parameters
    ----------
    path
        The JSON file, from this or any earlier release. No code in it is run.

    Returns
    -------
    Result, Screening or Explanation
        The object that was saved.
    """
    saved = _read(path)
    try:
        if saved["format"] == RESULT:
            return _result(saved, saved["version"])
        results = {key: _result(saved[key], saved[key]["version"]) for key in QUESTIONS}
        return Explanation(**results, effects=_frame(saved["effects"]), laws=_frame(saved["laws"]))
    except (AttributeError, KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"The result in {path} is damaged ({error!r}).") from error


def _read(path: PathLike) -> Document:
    """The document that is saved at `path`, as plain JSON."""
    try:
        saved = json.loads(Path(path).expanduser().read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a saved result, or it is cut short: {error}.") from error
    if not isinstance(saved, dict) or saved.get("format") not in (RESULT, EXPLANATION):
        raise ValueError(f"{path} is not a saved result: kbsa.load reads what result.save wrote.")
    inner = [one for one in saved.values() if isinstance(one, dict) and one.get("format") == RESULT]
    for part in saved, *inner:
        version, latest = part.get("version"), VERSIONS[part["format"]]
        if version not in range(1, latest + 1):
            raise ValueError(
                f"The result in {path} has the format {version!r}, and this kbsa reads formats "
                f"up to {latest}. Upgrade kbsa."
            )
    return saved


def _result(saved: Document, version: int) -> Result:
    fields = {name: value for name, value in saved.items() if name not in ("format", "version")}
    if fields["along_theta"] is not None:
        fields["along_theta"] = _frame(fields["along_theta"])
    if "mu_star" in fields:
        mu_star = pd.Series(fields["mu_star"], name="mu_star").astype(float)
        fields["mu_star"] = mu_star.rename_axis("input")
    if chance := fields.get("probability"):
        value, low, high = (float(chance[name]) for name in ("value", "low", "high"))
        fields["probability"] = Probability(value, low, high, chance["yes_no"])
    each = {name: _result(own, version) for name, own in fields.pop("by_output", {}).items()}
    notes = tuple(fields.pop("notes"))
    if version < 3 and not fields["converged"] and not any(n.startswith("tol=") for n in notes):
        notes = ("Not converged: some intervals are wider than asked.", *notes)
    kind = Screening if "mu_star" in fields else Result
    result = kind(_frame(fields.pop("indices")), notes=notes, _by_output=each, **fields)
    repr(result)  # Showing it touches every part.
    return result


def _frame(columns: Document) -> pd.DataFrame:
    """A saved table. The column x holds numbers and labels as they are."""
    dates = {name: _dates(**column) for name, column in columns.items() if isinstance(column, dict)}
    table = pd.DataFrame(columns | dates)
    kept = ("question", "output", "input", "kernel", "kind", "x", *dates)
    return table.astype({name: float for name in table if name not in kept})


def _dates(dates: list[str], dtype: str) -> pd.DatetimeIndex:
    in_utc = pd.to_datetime(dates, format="ISO8601", utc=True)
    if "," not in dtype:  # It names no time zone.
        return in_utc.tz_localize(None).astype(dtype)
    try:
        return in_utc.astype(dtype)
    except TypeError:  # A time zone that has no name here.
        return in_utc
