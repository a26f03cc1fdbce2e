"""Totals along lines: independent totals, and the totals of a weight however rare its behaviour.

A *line* starts at a draw x. Its *nodes* redraw a group of inputs, and keep the other uniforms of
x. The mean over the nodes is the conditional mean that a total functional subtracts. If the group
comes first in the dependency model, the other inputs move with it, and that is the paper's total.
If it comes last they stay as they are, which gives the independent total of Mara, Tarantola and
Annoni (2015): the index of Y - E[Y | the other inputs].

A mean over few nodes is noisy, which biases a moment. As in the core's tables, a line has two
independent halves, and Richardson's extrapolation removes the bias that is proportional to the
variance of their means. For the l2 and quadratic kernels, that is the whole bias.

The two designs here plug into the core, which grows them and gives their confidence intervals.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from kbsa._estimators.response import ModelResponse
from kbsa._problem.importance import Mixture, adapt
from kbsa._target.numerical import Numerical
from kbsa._types import Array, Columns
from kbsa.core import CopulaMap, Independent
from kbsa.core.kernels import Kernel
from kbsa.core.sampling.designs import Design, Key, Moments, Stage, sizes
from kbsa.core.sampling.pick_freeze import RunningMean
from kbsa.core.sampling.points import sobol
from kbsa.core.sampling.tables import COLUMN_GAPS
from kbsa.core.target_laws import Group

SEARCH = 2**12
"""The draws in each round of the search for where a weight departs from its usual value."""
VANISHING = 1e-9
"""The weight of a line's start among its nodes. It avoids 0 / 0 where all the nodes give 0."""


class Lines(Design):
    """The independent total of one group. A stage has `count` lines, of two halves each."""

    kinds: tuple[str, ...] = ("total",)
    smallest, usual = Stage(0, 2, (2, 1)), Stage(0, 64, (4, 1))
    response: ModelResponse

    @classmethod
    def for_each(
        cls, response: ModelResponse, groups: Sequence[Group], seed: int, **options: Any
    ) -> list[Design]:
        """A design for each group. A user's kernels take their own, as they need pairs."""
        families = ([k for k in response.kernels if k.paired == paired] for paired in (False, True))
        return [
            cls(response, [group], family, [seed, 2**26, group.columns[0]], **options)
            for family in filter(None, families)
            for group in groups
        ]

    def points(self, stage: Stage) -> int:
        return 2 * stage.size

    def next_stage(self, last: Stage, size: int, biases: Collection[str]) -> Stage:
        nodes = last.shape[0] * (2 if biases and size >= 2 * last.size else 1)
        count = size // nodes
        return Stage(-(-(last.start + last.count) // count) * count, count, (nodes, 1))

    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        (group,), dependency = self.groups, self.response.dependency
        width = self.inputs + 2 * len(group.columns)
        uniforms = sobol(self.seed, streams, stage.start, stage.count, width)
        starts, shifts = np.split(uniforms, [self.inputs], axis=-1)
        nodes = self._nodes(shifts, stage)
        if isinstance(dependency, Numerical):  # Another order would take another map.
            y = self.response.at(dependency.redrawn(group, starts, nodes, self.response.level))
        else:
            y = self._run(group.rest + group.columns, self._lines(starts, nodes))
        self.response.watch(y[..., 0])
        own = [self._means[s].centre(y[[k]].swapaxes(-1, -2)) for k, s in enumerate(streams)]
        y = np.concatenate(own).swapaxes(-1, -2)
        return self.each(lambda key: _moments(key[0], self.response.part(key, y)))

    @cached_property
    def _means(self) -> dict[int, RunningMean]:
        """A running mean for each stream, so that the replicates' spread includes its error."""
        return defaultdict(RunningMean)

    def _nodes(self, shifts: Array, stage: Stage) -> Array:
        """Uniforms (..., nodes, k) for a group of k: one net, moved by each of two `shifts`."""
        k = shifts.shape[-1] // 2
        (net,) = sobol(self.seed, [0], 0, stage.shape[0], k)
        halves = (net + shifts.reshape(*shifts.shape[:-1], 2, 1, k)) % 1
        return halves.reshape(*shifts.shape[:-1], -1, k).clip(1e-12)

    def _lines(self, starts: Array, nodes: Array) -> Array:
        """The uniforms (..., nodes, d) of the `starts`, with the group's replaced."""
        uniforms = np.repeat(starts[..., None, :], nodes.shape[-2], axis=-2)
        uniforms[..., self.groups[0].columns] = nodes
        return uniforms

    def _run(self, order: Columns, uniforms: Array) -> Array:
        """The outputs, where the inputs are drawn in that order, each from its own uniform."""
        first = Group(order[:1], order[1:])
        return self.response(first, uniforms[..., first.columns], uniforms[..., first.rest])


def _moments(kernel: Kernel, y: Array) -> Moments:
    """The moments, from centred outputs of the shape (streams, t, p, lines, nodes)."""

    def moment(functional: Array) -> Array:
        return kernel.moment(functional.reshape(*y.shape[:3], -1))

    change = y - y[..., :1]  # An input that the model ignores leaves exact zeros.
    halves = change.reshape(*y.shape[:-1], 2, -1)
    total = change - change.mean(axis=-1, keepdims=True)
    gap = moment(halves - halves.mean(axis=-1, keepdims=True)) - moment(total)
    draws = [sizes(functional, kernel.power).mean(axis=-1) for functional in (total, y)]
    return _extrapolated(kernel, [moment(total), moment(y)], gap, draws)


def _extrapolated(kernel: Kernel, rows: list[Array], gap: Array, draws: list[Array]) -> Moments:
    """The first of the `rows` is the total's moment, which halved lines would raise by `gap`."""
    gaps = np.stack([gap] + [0 * gap] * (len(rows) - 1), axis=1)
    biases = {} if kernel.bilinear else {"few nodes": COLUMN_GAPS * gaps}
    return Moments(np.stack(rows, axis=1) - gaps, [np.stack(draws, axis=1)], biases)


class WeightLines(Lines):
    """The total and the upper bound of a weight, from lines that start where it is unusual.

    Let f be the weight less its median, so that f is 0 outside a rare behaviour, and inside a very
    common one. Plain draws would hardly ever see it vary. But every term can be written as a mean
    over the points where f is not 0, and these are importance-sampled. On a line, let q be the mean
    of f, and a that of |f|. For any function h with h(0) = 0,

        E h(f - q) = E[ h(f - q) + (|f| / a - 1) h(-q) ],

    because |f| / a has the mean 1 on every line where q is not 0. The bracket vanishes with f. The
    centred output has the same form, with the means over all inputs. For the starred functional,

        E h(f - f') = E[ (h(f - f') + h(f' - f)) |f| / (|f| + |f'|) ],

    by symmetry. For a yes/no weight and the l2 kernel, the total is then (1 - E[q]) / (1 - P), with
    q averaged over the behaviour. Its precision does not depend on the probability P.

    The search begins at the normal `scores` of some runs. The group is drawn `last` for its
    independent total. All groups keep what they find in `proposals`.
    """

    kinds = ("total", "upper_bound")
    usual = Stage(0, 256, (2, 1))

    def __init__(
        self, *design: Any, scores: Array, last: bool, proposals: dict[Columns, Mixture]
    ) -> None:
        super().__init__(*design)
        (group,), self._scores, self._proposals = self.groups, scores, proposals
        self._order = group.rest + group.columns if last else group.columns + group.rest
        if isinstance(self.response.dependency, Independent):  # One search then serves all groups.
            self._order = tuple(range(self.inputs))

    def points(self, stage: Stage) -> int:
        return stage.count + super().points(stage)

    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        if self._order not in self._proposals:
            self._proposals[self._order] = self._search()
        rngs = [np.random.default_rng([*self.seed, stream, stage.start]) for stream in streams]
        draws = [self._proposals[self._order].draw(stage.count, rng) for rng in rngs]
        starts = _uniforms(np.array([one.z for one in draws]))
        mass, f = np.exp([one.logs for one in draws]), self._f(starts)
        k, unusual = len(self.groups[0].columns), f != 0
        nodes = self._nodes(sobol(self.seed, streams, stage.start, stage.count, 2 * k), stage)
        along = np.zeros(nodes.shape[:-1])
        if unusual.any():
            along[unusual] = self._f(self._lines(starts[unusual], nodes[unusual]))
        part, mass = self.response.part, mass * unusual
        return self.each(lambda key: _of_weight(key[0], part(key, f), part(key, along), mass))

    def _f(self, uniforms: Array) -> Array:
        """The weight minus its median, which the response estimates from its first runs."""
        return self._run(self._order, uniforms[None])[0, 0, 0]

    def _search(self) -> Mixture:
        """A proposal for the normal scores of the uniforms, in proportion to |f|."""
        rng, z = np.random.default_rng(self.seed), self._scores.copy()
        plain = self._f(rng.random((SEARCH + 1, self.inputs)))
        self.response.watch(plain[None, None, None])
        if isinstance(dependency := self.response.dependency, CopulaMap):
            uniforms = dependency.copula.uniforms(self._order, z[:, self._order])
            z[:, self._order] = special.ndtri(uniforms.clip(1e-12, 1 - 1e-12))

        def size(z: Array) -> Array:
            return np.abs(self._f(_uniforms(z)))

        known = [Mixture.wide(self.inputs)]
        if len(hits := z[size(z) > 0]):
            known.append(Mixture.around_runs(hits, rng))
        start = Mixture.blend(known).draw(2 * SEARCH, rng)
        start = start.times(size(start.z))
        return adapt(size, start, SEARCH, rng)[0] if len(start.hits.z) else known[-1]


def _uniforms(z: Array) -> Array:
    return special.ndtr(z).clip(1e-15, 1 - 1e-15)


def _of_weight(kernel: Kernel, f: Array, along: Array, mass: Array) -> Moments:
    """The moments, from f (streams, lines) at starts of that `mass`, and `along` their lines."""
    f, mass = f[..., None], mass[..., None]

    def around(q: Array, a: Array) -> tuple[Array, Array]:
        """The values of f - q and their masses, by the first identity."""
        q, a = q + VANISHING * (f - q), a + VANISHING * (np.abs(f) - a)
        outside = mass * (np.abs(f) / np.where(mass > 0, a, 1) - 1)
        return np.concatenate([f - q, -q], axis=-1), np.concatenate([mass, outside], axis=-1)

    def total(nodes: Array) -> tuple[Array, Array]:
        return around(*(one.mean(axis=-1, keepdims=True) for one in (nodes, np.abs(nodes))))

    share = mass * np.abs(f) / np.where(mass > 0, np.abs(f) + np.abs(along), 1) / along.shape[-1]
    functionals = [
        total(along),
        (np.concatenate([f - along, along - f], axis=-1), np.tile(share, 2)),
        around(*((mass * one).mean(axis=1, keepdims=True) for one in (f, np.abs(f)))),
    ]
    rows = [_weighted_moment(kernel, *functional) for functional in functionals]
    halves = [_weighted_moment(kernel, *total(half)) for half in np.split(along, 2, axis=-1)]
    gap = np.mean(halves, axis=0) - rows[0]
    draws = [
        (m * np.abs(values) ** kernel.power).sum(axis=-1)[:, None] for values, m in functionals
    ]
    if kernel.bilinear:
        rows[1], draws[1] = 2 * (rows[0] - gap), 2 * draws[0]
    return _extrapolated(kernel, rows, gap, draws)


def _weighted_moment(kernel: Kernel, values: Array, masses: Array) -> Array:
    """The moment of a scalar functional, from each line's values (streams, lines, k)."""
    if not kernel.paired:
        terms = (masses * np.abs(values) ** kernel.power).sum(axis=-1)
        return terms.mean(axis=1)[:, None, None]
    y, z = np.broadcast_arrays(values[0::2, :, :, None], values[1::2, :, None])
    k = kernel(y.reshape(-1, 1), z.reshape(-1, 1)).reshape(y.shape)
    terms = np.einsum("sna,snb,snab->sn", masses[0::2], masses[1::2], k)
    return terms.mean(axis=1)[:, None, None]


Designs = Callable[[ModelResponse, Sequence[Group], int], list[Design]]
"""A function that builds the designs for a response, some groups and a seed."""
