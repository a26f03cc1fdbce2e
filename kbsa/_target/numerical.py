"""The dependency model of any weight: a nested map for the inputs that it makes dependent."""

import gc
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import spatial, special

from kbsa._problem.importance import MAX_SCORE
from kbsa._target.density import LATTICE, STEP, Cells, cells_of, look_up, scores_of, too_thin
from kbsa._target.rosenblatt import LEVELS, Rosenblatt
from kbsa._target.survey import Survey
from kbsa._types import Array, Columns
from kbsa.core.target_laws import Dependency, Group, run

MOST_DEPENDENT = 32
"""The most inputs that a weight may make dependent."""
TIE_BREAK = 1 / 150
"""The scale of an independent input in a distance: just enough to break ties between draws."""
ROUGH_ERROR = 0.015
"""The bias bound of a rough map, which has no coarser level from which to estimate its error. In
four problems with exact maps, of 4 to 6 inputs, the totals were off by 0.008 at most."""
SAMPLING_LEVEL = 2
"""The resolution of draws that no analysis refines."""
DRAWS = 2**15
"""The survey's draws that guide the map. More place its proposals better, and take more memory."""
FEWEST_STEPS = 4
"""The least spread of the target distribution in any direction, in steps of the lattice."""


class Numerical(Dependency):
    """The map for the weights on the inputs of a survey's density, an emulator's among them.

    A `rough` one has only its coarsest resolution, and is ten times as quick to build. It serves
    where the weight itself is less certain than `ROUGH_ERROR`.
    """

    def __init__(
        self, survey: Survey, seed: int, report: Callable[[str], None], rough: bool = False
    ) -> None:
        gc.collect()  # Earlier maps refer to themselves, and would else pile up, 50 MB each.
        self.survey, self.seed, self._report = survey, seed, report
        self.density = density = survey.density
        self.free = survey.free_inputs()
        self.dependent = tuple(j for j in range(len(density.names)) if j not in self.free)
        if len(self.dependent) > MOST_DEPENDENT:
            raise ValueError(
                f"The weight makes {len(self.dependent)} inputs dependent; the limit is "
                f"{MOST_DEPENDENT}. Fix the least important ones: kbsa.screen without the weight "
                "finds them."
            )
        self._lattice_error = self._rounding() if self.dependent else 0
        self._points = self._lost = 0
        self.rough = rough and bool(self.dependent)
        self.levels = LEVELS if self.dependent and not rough else 0
        self._sampling_level = min(SAMPLING_LEVEL, self.levels)
        cells = cells_of(survey.z.T)
        self._reference = cells[:, density.of_inputs(look_up(density.tables, list(cells))).argmax()]

    def margin(self, kernel: str) -> float:
        return self._own_margin(explained=0) + (ROUGH_ERROR if self.rough else 0)

    def _own_margin(self, explained: float) -> float:
        """A bias bound, from the lattice and from replaced points beyond the `explained` share."""
        return self._lattice_error + 2 * max(self._lost / max(self._points, 1) - explained, 0)

    @property
    def note(self) -> str:  # type: ignore[override]
        if not self.dependent:
            return (
                f"The weight was a product of one-input factors at all {len(self.survey.x):,} "
                "pairs of points tried, so the target inputs were taken as independent."
            )
        return (
            "The dependency model is numerical: it approximates the inputs' conditional "
            "distributions. The confidence intervals allow for that error."
        )

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        return self._inside(group, rest, v, u, self._sampling_level)

    def outputs(
        self,
        model: Callable[[Array], Array],
        group: Columns,
        rest: Columns,
        v: Array,
        u: Array,
        level: int,
    ) -> Array:
        return run(model, self._inside(group, rest, v, u, level))

    def given(self, group: Columns, rest: Columns, x: Array, u: Array) -> Array:
        """The points (x, r(x, u)), whose leading axes broadcast. They can miss the domain."""
        z = [scores_of(self.density.marginals[j], x[..., k]) for k, j in enumerate(group)]
        return self._after(Group(group, rest), np.stack(z, axis=-1), x, u, self._sampling_level)

    def redrawn(self, group: Group, uniforms: Array, nodes: Array, level: int) -> Array:
        """Draws by the `uniforms` (..., d), whose group is drawn again given the other inputs.

        There is a point for each of the `nodes` (..., m, k). One without weight stays as it was.
        """
        columns, rest = group
        drawn = self._draw(columns, rest, uniforms[..., columns], uniforms[..., rest], level)
        z, start = (one.reshape(*uniforms.shape[:-1], 1, -1) for one in drawn)
        x = self._after(Group(rest, columns), z[..., rest], start[..., rest], nodes, level)
        lost = self._count(self.density.of_inputs(x.reshape(-1, x.shape[-1])) == 0)
        return np.where(lost.reshape(*x.shape[:-1], 1), start, x)

    def _after(self, known: Group, z: Array, x: Array, u: Array, level: int) -> Array:
        """The points whose `known` inputs have the scores z and the values x. u drives the rest."""
        columns, rest = known
        rows = np.empty((*np.broadcast_shapes(x.shape[:-1], u.shape[:-1]), len(columns + rest)))
        rows[..., columns], rows[..., rest] = z, u
        _, points = self._place(
            columns + rest, rows.reshape(-1, rows.shape[-1]), level, len(columns)
        )
        points = points.reshape(rows.shape)
        points[..., columns] = x
        return points

    def _inside(self, group: Columns, rest: Columns, v: Array, u: Array, level: int) -> Array:
        """The points, with each of weight 0 replaced by the nearest draw of the survey."""
        z, x = self._draw(group, rest, v, u, level)
        if (lost := self._count(self.density.of_inputs(x) == 0)).any():
            x[lost] = self.survey.x[self._tree.query(self._dependent_only(z[lost]))[1]]
        return x.reshape(*np.broadcast_shapes(v.shape[:-1], u.shape[:-1]), -1)

    def _count(self, lost: NDArray[np.bool_]) -> NDArray[np.bool_]:
        self._points, self._lost = self._points + len(lost), self._lost + int(lost.sum())
        return lost

    def _draw(
        self, group: Columns, rest: Columns, v: Array, u: Array, level: int
    ) -> tuple[Array, Array]:
        """Scores and points, in rows. They can miss the domain."""
        d = len(self.density.names)
        uniforms = np.empty((*np.broadcast_shapes(v.shape[:-1], u.shape[:-1]), d))
        uniforms[..., group], uniforms[..., rest] = v, u
        return self._place(group + rest, uniforms.reshape(-1, d), level)

    def _place(
        self, order: Columns, uniforms: Array, level: int, known: int = 0
    ) -> tuple[Array, Array]:
        """Scores and points (n, d). For the `known` first inputs, `uniforms` holds scores."""
        z, x = np.zeros((2, *uniforms.shape))
        if columns := [j for j in order if j in self.dependent]:
            k = sum(j in self.dependent for j in order[:known])
            scores, rest = uniforms[:, columns[:k]], uniforms[:, columns[k:]]
            cells = self._map.cells(tuple(map(self.dependent.index, columns)), scores, rest, level)
            for j, cell in zip(self.dependent, cells, strict=True):
                z[:, j], x[:, j] = LATTICE[cell], self.density.tables[j][cell]
        for j in set(self.free) - set(order[:known]):
            x[:, j] = self.free[j].ppf(uniforms[:, j])
            z[:, j] = special.ndtri(uniforms[:, j]).clip(-MAX_SCORE, MAX_SCORE)
        return z, x

    def _rounding(self) -> float:
        """The lattice's rounding error, over the target's smallest standard deviation."""
        z, weights = self._draws
        spread = np.sqrt(np.linalg.eigvalsh(np.atleast_2d(np.cov(z.T, aweights=weights)))[0])
        if not spread > FEWEST_STEPS * STEP:
            raise too_thin("in some direction it spans less than 1% of the inputs' spread")
        return STEP / np.sqrt(12) / spread

    @cached_property
    def _draws(self) -> tuple[Array, Array]:
        """Some of the survey's scores of the dependent inputs, with their importance weights."""
        sample = self.survey.sample
        at = np.flatnonzero(sample.weights)[:DRAWS]
        return sample.z[at][:, self.dependent], sample.weights[at]

    @cached_property
    def _map(self) -> Rosenblatt:
        features = [self.density.features[j] for j in self.dependent]
        return Rosenblatt(self._weigh, *self._draws, features, self.seed, self._report, self.rough)

    def _weigh(self, dependent: Cells) -> Array:
        """w_e at the dependent inputs' cells. The independent ones only scale it, and are fixed."""
        density, cells = self.density, list(self._reference)
        for j, cell in zip(self.dependent, dependent, strict=True):
            cells[j] = cell
        if not density.weight.on_inputs:
            return np.asarray(density.of_copula(cells))
        return density.of_inputs(look_up(density.tables, cells)) * density.of_copula(cells)

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self._dependent_only(self.survey.z))

    def _dependent_only(self, z: Array) -> Array:
        """The scores, rescaled for the nearest-neighbour search."""
        return z * np.where(np.isin(range(z.shape[1]), self.dependent), 1, TIE_BREAK)
