"""The upper bounds alone, for screening (equation 16, and Section 3.3.1).

The bound uses f*, a difference of two runs, so it needs no inner mean. A trajectory from A to B
that swaps one group at each step gives one value of f* for each group, as in Morris' method. The l1
moment of f* is the mu* of equation (13). With dependent inputs, each group has its own single step.
"""

from functools import cached_property

import numpy as np

from kbsa.core.sampling.designs import Key, Moments, Stage, sizes
from kbsa.core.sampling.pick_freeze import Mask, Swaps
from kbsa.core.sensitivity_functionals import starred


class Trajectories(Swaps):
    """Trajectories, each with one run more than there are groups."""

    kinds = ("upper_bound",)
    smallest, usual = Stage(0, 1), Stage(0, 8)

    @cached_property
    def masks(self) -> Mask:
        nothing = np.zeros(self.inputs, dtype=bool)
        return np.logical_xor.accumulate(np.vstack([nothing, self.members]))

    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        y = self.run(self.ends(stage, streams))
        all_steps, all_centred = starred(y[..., 1:, :], y[..., :-1, :]), self.mean.centre(y)

        def moments(key: Key) -> Moments:
            kernel = key[0]
            steps, centred = (self.response.part(key, f) for f in (all_steps, all_centred))
            samples = [*np.moveaxis(steps, 3, 0), centred.reshape(*centred.shape[:3], -1)]
            variation = sizes(centred, kernel.power).mean(axis=2, keepdims=True)
            walks = np.concatenate([sizes(steps, kernel.power), variation], axis=2)
            return Moments(np.stack(list(map(kernel.moment, samples)), 1), [walks.swapaxes(1, 2)])

        return self.each(moments)
