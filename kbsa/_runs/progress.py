"""The progress bar, and the warning that an analysis will take hours."""

import sys
import time
import warnings

from tqdm import tqdm

from kbsa._runs.batches import Pieces

DELAY = 3.0
"""Seconds of work before the bar shows by itself."""
ON_SCREEN = 0.5
"""Seconds between redraws."""


class Progress:
    """A bar on stderr. Unless `wanted`, it appears only for long work in an interactive session.

    It also warns, once, if the runs so far show that the `expected` ones will take hours.
    """

    def __init__(self, wanted: bool | None) -> None:
        self.expected = 0
        self._wanted, self._bar = wanted, tqdm(disable=True)
        self._seconds, self._runs, self._begun, self._warned = 0.0, 0, False, False

    def open(self, total: int | None) -> None:
        watched = _watched()
        shown = watched if self._wanted is None else self._wanted
        self._bar = tqdm(
            desc="kbsa",
            total=total,
            unit=" runs",
            unit_scale=True,
            miniters=0,
            mininterval=ON_SCREEN if watched else 600,  # A log keeps every redraw.
            delay=0 if self._wanted else DELAY,
            leave=bool(self._wanted),
            disable=sys.stderr is None or not shown,
        )

    def close(self) -> None:
        self._bar.close()

    def report(self, status: str) -> None:
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(0)

    def following(self, parts: Pieces) -> Pieces:
        """The same parts, counted and timed as they come."""
        before = time.monotonic()
        for rows, values, layout in parts:
            self._bar.update(len(values))
            self._forecast(len(values), time.monotonic() - before)
            before = time.monotonic()
            yield rows, values, layout

    def _forecast(self, runs: int, seconds: float) -> None:
        # The first batch may include starting workers, so it counts only if it was far longer.
        if self._begun or seconds > 20:
            self._seconds += seconds
            self._runs += runs
        self._begun = True
        if self._warned or self._seconds < 1:
            return
        each = self._seconds / self._runs
        hours = each * self.expected / 3600
        if hours > 1:
            self._warned = True
            warnings.warn(
                f"A run takes {each:.2g} s, and without a `budget` this analysis may make "
                f"{self.expected:,} or more: about {hours:,.0f} hours. Give a `budget` of a few "
                "hundred runs, so that kbsa uses an emulator. `workers` runs the model in "
                "parallel, and `store` saves the runs.",
                RuntimeWarning,
                stacklevel=2,
            )


def _watched() -> bool:
    """Whether stderr is a terminal, or a notebook that a person runs."""
    ipython = sys.modules.get("IPython")
    kernel = getattr(ipython and ipython.get_ipython(), "kernel", None)
    if kernel is not None and hasattr(kernel, "get_parent"):
        # papermill, nbconvert and nbval tell the kernel that nobody is there to type.
        return bool(kernel.get_parent().get("content", {}).get("allow_stdin", True))
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
