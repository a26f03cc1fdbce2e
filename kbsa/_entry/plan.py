"""The plan of an analysis: one estimator for each kind of index, chosen before any is computed."""

from dataclasses import dataclass

from kbsa._entry.budget import MOST_INPUTS, RUNS_PER_INPUT
from kbsa._entry.problem import Problem
from kbsa._estimators import Estimator, direct, exact
from kbsa._problem.settings import Settings
from kbsa._target.numerical import ROUGH_ERROR

RESOLUTION = 0.001
"""The usual error that the one-step estimator's own draws and series leave, however many runs."""
INFLUENCE = 2
"""The usual size of an l2 index's influence function, 2 c m - m^2 - S c^2 for standardised c and m,
at a run that the emulator misplaces. Among n runs, that one moves the index by this over n."""
RARE_KURTOSIS = 100
"""That of a yes/no weight of which one answer has a probability of about 1%. The core's plain draws
would seldom see a rarer one vary."""


@dataclass(frozen=True)
class Plan:
    """Which estimator gives which indices."""

    first_order: Estimator
    """For the first-order index of a single input."""
    groups: Estimator
    """For that of a group of inputs."""
    total: Estimator | None
    """For totals and upper bounds. If they are withheld, the problem's `why_no_totals` says why."""

    @property
    def independent_total(self) -> Estimator | None:
        """For that of a group that depends on other inputs. Any other group's equals its total."""
        if self.first_order is Estimator.EXACT:
            return Estimator.EXACT
        return Estimator.LINES if self.total in (Estimator.BOUNDS, Estimator.LINES) else None


def plan_for(problem: Problem, settings: Settings) -> Plan:
    """The table in docs/architecture.md, row by row. No rule reads `settings.confidence`.

    A rule may run the model to fit an emulator, and then read its cross-validated error.
    """
    exactly, directly, bounded, on_lines, one_step = Estimator
    points = problem.complete if exact.takes(settings.kernels) else None
    problem.check_runs(exact=points is not None)
    if points is not None:
        if exact.stays_independent(points, settings.groups.values()) or problem.why_no_totals:
            return Plan(exactly, exactly, exactly)
        return Plan(exactly, exactly, bounded)
    if _budget_suffices(problem, settings):
        return Plan(directly, directly, directly)
    if problem.why_no_totals:
        return Plan(one_step, one_step, None)
    if problem.of_weight:
        rare = problem.measures[0].parts[0].kurtosis > RARE_KURTOSIS
        return Plan(one_step, one_step if rare else bounded, on_lines)
    if _needs_no_correction(problem) or settings.screening:
        return Plan(bounded, bounded, bounded)
    return Plan(one_step, bounded, bounded)


def _budget_suffices(problem: Problem, settings: Settings) -> bool:
    """Whether the model itself is sampled."""
    policy = problem.policy
    if policy.emulate is not None:
        return not policy.emulate
    if not problem.weight.needs_model and not _worth_an_emulator(problem, settings):
        return True
    error = problem.emulation.error  # This makes the emulator's runs.
    return policy.prefers_sampling(error, problem.model.remaining)


def _worth_an_emulator(problem: Problem, settings: Settings) -> bool:
    """Whether to fit an emulator although no weight on the outputs needs one."""
    budget, inputs = settings.budget, settings.inputs.varying
    if budget is None or inputs > MOST_INPUTS:
        return False
    to_sample, to_emulate = (
        direct.least_calls(settings, problem.dependency),
        RUNS_PER_INPUT * inputs,
    )
    if budget < max(to_sample, to_emulate):  # So a refusal names the least budget that works.
        return to_emulate < to_sample
    return inputs <= MOST_INPUTS // 2 and budget < problem.policy.plenty


def _needs_no_correction(problem: Problem) -> bool:
    """Whether the emulator's bounds must do, or are narrow enough as they are.

    The core can be sampled until it meets a `tol`, which the one-step estimator cannot. Without a
    `tol`, the bounds must be finer than what a correction can resolve. A numerical dependency model
    adds an error of its own to them.
    """
    policy, sample = problem.policy, problem.sample
    if sample is None:
        return True
    if policy.tol is not None:
        return policy.suffices(problem.error)
    width = max(problem.error.widest(policy.power), 0 if problem.target.exact else ROUGH_ERROR)
    return width < max(RESOLUTION, INFLUENCE / sample.effective_size)
