"""Kernel-based sensitivity indices: which inputs govern a model within a behaviour of interest?

The method is M. Lamboni's (2023), doi 10.18174/sesmo.18566. Start with `explain` or `analyze`.
"""

from kbsa import copulas, core, dependencies, kernels, testfunctions, theorem2, weights
from kbsa._entry.analysis import analyze, analyze_runs, propose, screen
from kbsa._entry.explain import explain
from kbsa._entry.target import Target, target
from kbsa._problem.functions import by_name, pointwise
from kbsa._results.explanation import Explanation
from kbsa._results.frames import safe_cell as escape_cell
from kbsa._results.latex import escape as escape_latex
from kbsa._results.loading import load
from kbsa._results.result import Result, Screening
from kbsa._results.sentences import Ranking

__version__ = "0.1.0"

__all__ = [
    "Explanation",
    "Ranking",
    "Result",
    "Screening",
    "Target",
    "analyze",
    "analyze_runs",
    "by_name",
    "copulas",
    "core",
    "dependencies",
    "escape_cell",
    "escape_latex",
    "explain",
    "kernels",
    "load",
    "pointwise",
    "propose",
    "screen",
    "target",
    "testfunctions",
    "theorem2",
    "weights",
]
