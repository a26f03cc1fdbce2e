"""Kernel logistic regression, for what a smooth regression misses: where a model fails, or jumps.

It is the mode of a Gaussian process classifier, found by Newton's method. Each step is a ridge
regression (iteratively reweighted least squares; Rasmussen and Williams 2006, section 3.4).
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy import special

from kbsa._emulator.process import MOST_TUNED, Expansion, independent, ridge, tune, unwhiten, whiten
from kbsa._emulator.trend import Scale, Trend
from kbsa._types import Array

MOST_CENTRES = 256
AMPLITUDE = 1000.0
"""The prior size of a logit. It is large, as a deterministic model has a sharp border."""
STRETCHES = (3.0, 10.0, 30.0)
"""Factors on the length scales fitted to the labels, as a border is smoother than the step."""
FOLDS = 4
MARGIN = 3.0
"""The runs next to a sharp border get logits of about twice this. It lies between them."""
MOST_STEPS = 40
DECIDED = 12.0
"""A run whose logit is this far on the correct side is left out of the Newton step."""


class Classifier:
    """A classifier that predicts `labels`, which are probabilities, from the points x (n, d).

    `held_out` is the cross-validated logit at each run.
    """

    def __init__(self, x: Array, labels: Array, scale: Scale) -> None:
        self.crisp = bool(np.isin(labels, (0, 1)).all())
        rng, t = np.random.default_rng(0), scale(x)
        # Both classes are sampled equally, however rare one of them is.
        shares = np.where(labels > 0.5, np.mean(labels > 0.5), np.mean(labels <= 0.5))
        order = np.argsort(rng.exponential(size=len(x)) * shares)
        runs = order[:MOST_TUNED]
        flat = np.ones((len(runs), 1))
        lengths = tune(t[runs], labels[runs, None], flat, 0 * flat[:, 0], None).lengths

        def attempt(lengths: Array) -> tuple[float, Array, Expansion]:
            """The cross-validated loss and logits, with the fit to all runs and to each fold's."""
            centres, root = independent(t[order[:MOST_CENTRES]] / lengths)
            form = Expansion(Trend.constant(scale), lengths, centres, flat)
            features = AMPLITUDE * whiten(form.features(x), root)
            fits = [_newton(features, labels, np.zeros(features.shape[1]))]
            logits = np.empty(len(x))
            for out in (order[k::FOLDS] for k in range(FOLDS)):
                fits.append(_newton(np.delete(features, out, 0), np.delete(labels, out), fits[0]))
                logits[out] = features[out] @ fits[-1]
            form = replace(form, coefficients=unwhiten(AMPLITUDE * np.transpose(fits), root))
            return np.square(special.expit(logits) - labels).sum(), logits, form

        best = min((attempt(lengths * stretch) for stretch in STRETCHES), key=itemgetter(0))
        self.held_out, self._fits = best[1], best[2]
        self.mean = replace(self._fits, coefficients=self._fits.coefficients[:, :1])

    def link(self, logits: Array) -> Array:
        """The predicted label at these logits."""
        return (logits > 0).astype(float) if self.crisp else special.expit(logits)

    def trials(self, x: Array, shocks: Array) -> Array:
        """Plausible logits (n, k): each fold's in turn, perturbed within the margin by `shocks`."""
        return (
            self._fits(x)[:, 1 + np.arange(shocks.shape[1]) % FOLDS] + self.crisp * MARGIN * shocks
        )


def _newton(features: Array, labels: Array, solution: Array) -> Array:
    """The coefficients that minimise the cross-entropy plus half their squared length."""

    def loss(coefficients: Array) -> float:
        logits = features @ coefficients
        return (np.logaddexp(0, logits) - labels * logits).sum() + coefficients @ coefficients / 2

    least = loss(solution)
    for _ in range(MOST_STEPS):
        logits = features @ solution
        prob = special.expit(logits)
        at = (np.abs(logits) < DECIDED) | (np.abs(prob - labels) > special.expit(-DECIDED))
        curvature = np.maximum(prob * (1 - prob), special.expit(-DECIDED))[at]
        working = logits[at] + (labels - prob)[at] / curvature
        step = ridge(features[at], working[:, None], curvature, 0)[1][:, 0] - solution
        while (new := loss(solution + step)) > least:
            step /= 2
        solution, gain, least = solution + step, least - new, new
        if gain < 1e-3 * least:
            break
    return solution
