"""The map of Section 3.1 for scores whose density is the normal one times `weigh(cells)`.

It is the inverse of Rosenblatt's transformation: each input is a conditional quantile, given those
before it. A conditional is built when an order first needs it, and serves every order in which the
same inputs come before it.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import spatial

from kbsa._problem.importance import effective_size
from kbsa._target.conditionals import LATER_NODES, First, Last, Later, Second
from kbsa._target.density import LATTICE, Cells, Single, cells_of, too_thin
from kbsa._target.sampler import ConditionalSampler
from kbsa._types import Array, Columns

LEVELS = 3
"""The finest resolution."""
DRAWS = 2**14
"""The target draws that shape a proposal, and the points on which the first is tried."""
THINNEST = 250
"""A domain is refused if the effective sample size is below one in this many proposed points."""
EFFICIENT, MOST_BOOST = 0.2, 3
"""Below this effective sample size per point, the points are doubled, up to MOST_BOOST times."""
MANY = 12
"""With more inputs than this, the points are halved, as the work grows with the cube of the inputs.
The intervals then include a somewhat larger change from the coarser map."""
HALVINGS = 8
"""The steps that take a point from outside the domain to its edge."""

Quantile = Callable[[Array, Array], Array]
"""From the earlier scores (n, k) and uniforms (n,) to the next score."""


class Rosenblatt:
    """The map, from an importance sample `z`, `weights`. A `rough` one uses fewer points."""

    def __init__(
        self,
        weigh: Callable[[Cells], Array],
        z: Array,
        weights: Array,
        features: Sequence[Single],
        seed: int,
        report: Callable[[str], None],
        rough: bool,
    ) -> None:
        self.weigh, self.features, self.seed, self.report = weigh, features, seed, report
        inside = weigh(list(cells_of(z.T))) > 0
        self.z, self.weights = z[inside], weights[inside]
        # Regressions are fitted at draws that oversample the tails, to avoid extrapolating.
        rng, probs = np.random.default_rng([seed, 2**21]), np.sqrt(self.weights)
        chosen = rng.choice(len(probs), LATER_NODES << LEVELS, p=probs / probs.sum())
        self.nodes = self.z[chosen]
        self._tree = spatial.KDTree(self.z)
        self._conditional, self._first = cache(self._make_conditional), cache(self._make_first)
        self._sampler, self._line = cache(self._make_sampler), cache(self._make_line)
        self.boost = 1.0
        ((_, trial),) = self._make_sampler((), 0).sample(np.empty((1, 0)), 1, DRAWS, rng)
        # A few large weights call for more points, but are no reason to refuse.
        if effective_size(np.minimum(trial, np.quantile(trial, 0.999))) < DRAWS / THINNEST:
            raise too_thin(f"fewer than 1 in {THINNEST} points near it fall inside")
        doublings = int(np.log2(EFFICIENT * DRAWS / effective_size(trial)).clip(0, MOST_BOOST))
        halvings = int(len(features) > MANY) + int(rough)
        self.boost = 2.0 ** ((min(doublings, 1) if rough else doublings) - halvings)

    def cells(self, order: Columns, known: Array, uniforms: Array, level: int) -> np.ndarray:
        """Cells (d, n). The inputs `order` take the `known` scores, then one uniform each."""
        z = np.empty((len(uniforms), len(order)))
        z[:, order[: known.shape[1]]] = known
        for k, u in enumerate(uniforms.T, known.shape[1]):
            past = tuple(sorted(order[:k]))
            found = self._conditional(past, order[k], level)(z[:, past], u)
            if (lost := np.isnan(found)).any():  # Only the last input can find no weight.
                proposal = self._sampler(past, order[k]).proposal
                found[lost] = proposal.centres(z[lost][:, past])[:, 0]
            z[:, order[k]] = LATTICE[cells_of(found)]
        if not known.size and (lost := self.weigh(list(cells_of(z.T))) == 0).any():
            z[lost] = self._pull_in(z[lost])
        return cells_of(z.T)

    def _pull_in(self, outside: Array) -> Array:
        """Move points that just missed the domain to its edge, towards the nearest draw.

        That draw itself would lie too deep inside, and so bias the indices.
        """
        inside = self.z[self._tree.query(outside, eps=0.5)[1]]
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            kept = self.weigh(list(cells_of(middle.T)))[:, None] > 0
            inside, outside = np.where(kept, middle, inside), np.where(kept, outside, middle)
        return inside

    def _make_sampler(self, past: Columns, j: int) -> ConditionalSampler:
        order = [*past, j, *(i for i in range(len(self.features)) if i not in (*past, j))]
        place = np.argsort(order)

        def weigh(cells: Cells) -> Array:
            return self.weigh([cells[i] for i in place])

        z, weights = self.z[:DRAWS, order], self.weights[:DRAWS]
        return ConditionalSampler(weigh, z, weights, len(past), self.boost)

    def _make_line(self, past: Columns, j: int) -> Last:
        return Last(self._sampler(past, j), self.z[:, j], self.nodes[:, past])

    def _make_first(self, j: int, level: int) -> First:
        return First(self._sampler((), j), level, np.random.default_rng([self.seed, level, j, 1]))

    def _make_conditional(self, past: Columns, j: int, level: int) -> Quantile:
        self.report(f"dependency model, part {self._conditional.cache_info().misses}")
        if len(past) == len(self.features) - 1:
            return partial(self._line(past, j), level=level)
        if not past:
            return self._first(j, level)
        sampler, features = self._sampler(past, j), [self.features[i] for i in past]
        rng = np.random.default_rng([self.seed, level, j, *past, 1])
        if len(past) == 1:
            return Second(sampler, self._first(past[0], level), features[0], level, rng)
        return Later(sampler, self._first(j, level), features, self.nodes[:, past], level, rng)
