"""What decides whether a behaviour occurs: the indices of the weight itself."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from kbsa._emulator.emulator import Runs
from kbsa._emulator.error import Error
from kbsa._emulator.evidence import Evidence, of_rows
from kbsa._entry.answers import Answer
from kbsa._entry.combining import result_of, with_notes
from kbsa._entry.emulated import Fitted, Subject, bounded, corrected, first_order
from kbsa._entry.exact import exact_indices
from kbsa._entry.rows import TableProblem
from kbsa._entry.sampling import ConstantOutput
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Settings
from kbsa._problem.weighing import input_weight
from kbsa._results.result import Result
from kbsa._types import Array
from kbsa.core.sampling.stages import FINEST


def answer_whether(
    inside: TableProblem, whole: TableProblem, within: Answer, overall: Answer, settings: Settings
) -> tuple[Result, Evidence]:
    """The indices under the initial law, and their evidence."""
    problem, layout = inside.problem, Layout.of_outputs({"weight": ()}, None, {})
    settings = replace(settings, theta=None, outputs=None)

    def ask(runs: Runs) -> Runs:
        w = runs.w * input_weight(problem.weight, runs.x)
        return Runs(runs.x, w[:, None, None], np.ones(len(w)))

    if within.fitted is None or overall.fitted is None:
        assert within.rows is not None and overall.rows is not None
        rows = replace(within.rows, mass=overall.rows.mass)
        evidence = of_rows(rows, ask)
        if within.exact:
            found = exact_indices(rows.runs.x, ask(rows.runs).y, rows.mass, layout, settings)
        else:
            found = first_order(evidence, layout, settings, inside.categorical)
        result = result_of(found, settings, ["weight"], problem.seed)
        return with_notes(result, before=[within.note]), evidence

    fitted, draw = within.fitted, within.fitted.draw
    if problem.weight.on_inputs:  # These have shaped the masses, and must not.
        initial = overall.rows and replace(overall.rows, runs=inside.runs[whole.sampled])
        fitted, draw = replace(fitted, sample=initial), overall.fitted.draw
    evidence = fitted.evidence_for(ask, draw)

    def weight(x: Array) -> Array:
        return ask(problem.emulation.emulator.outcomes(x)).y[:, 0]

    error, initial_law = _error_of_weight(fitted, evidence), problem.unweighted().dependency
    subject = Subject(weight, layout, initial_law, error, _rarest(evidence))
    result = _of_weight(subject, evidence, fitted, settings)
    notes, totals = [], result.to_frame().query("kind == 'total'")
    if totals.value.isna().all():
        notes.append(
            "The totals for whether the behaviour occurs are withheld: it is too rare, or too "
            "common, to sample them. Read the first-order indices."
        )
    elif (totals.high - totals.low).max() >= 0.5:
        notes.append(
            "The totals for whether the behaviour occurs say little: the runs show its border too "
            "roughly. Read the first-order indices."
        )
    return replace(result, model_calls=within.result.model_calls, notes=notes), evidence


def _rarest(evidence: Evidence) -> float:
    """1 over the weight's kurtosis. If one answer of a yes/no weight is rare, it is its chance."""
    part = evidence.parts[0]
    w = part.y.ravel() / (part.y.max() or 1)
    centred = w - np.average(w, weights=part.mass)
    variance, fourth = (np.average(centred**k, weights=part.mass) for k in (2, 4))
    return float(variance**2 / fourth) if fourth else 0.0


def _of_weight(subject: Subject, evidence: Evidence, fitted: Fitted, settings: Settings) -> Result:
    """Every index if even draws meet the behaviour often enough, and else the first-order ones."""
    seed = fitted.problem.seed
    if subject.rarest >= FINEST:
        with suppress(ConstantOutput):
            if fitted.sample is None:
                return bounded(subject, settings, seed)
            return corrected(subject, evidence, fitted, settings)
    found = first_order(evidence, subject.layout, settings, fitted.categorical)
    # A rare behaviour makes all of the variance, so its misplaced share counts in full.
    doubt = fitted.error.of_domain if fitted.sample is None else fitted.hidden
    for output, one in found.items():
        below, above = np.hypot(one.value - one.low, doubt), np.hypot(one.high - one.value, doubt)
        low, high = subject.error.blinded(one.value - below, one.value + above, 2)
        found[output] = replace(one, low=low, high=np.minimum(high, 1))
    return result_of(found, settings, ["weight"], seed)


def _error_of_weight(fitted: Fitted, evidence: Evidence) -> Error:
    """A misplaced share of the target law is about that share of E[w^2] in squared error."""
    mean = evidence.total(lambda part: part.y[:, 0])
    square = evidence.total(lambda part: part.y[:, 0] ** 2)
    variance, error = np.maximum(square - mean**2, np.finfo(float).tiny), fitted.error
    missed = np.minimum((error.misplaced + error.unseen) * square, variance)
    return Error(variance - missed, missed, 0 * missed, error.runs, blind=fitted.blind)
