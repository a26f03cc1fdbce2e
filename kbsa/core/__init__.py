"""The method of M. Lamboni (2023), doi 10.18174/sesmo.18566, on plain functions and arrays.

`kbsa.analyze` calls this code, and adds names, files, emulators and numerical dependency models.
Sections and equations are numbered as in the author's version, arXiv 2311.02308. Read in order:

    target_laws               Section 2 and equation (10): exact dependency models
    copulas                   Proposition 1: the same for Gaussian and Student copulas
    sensitivity_functionals   Section 3.1: the four functionals
    kernels                   Section 3.2: assumption A1, and the kernels that meet it
    sensitivity_indices       Definition 2 and Lemma 1: `indices`, and `upper_bounds` for screening
    theorem2                  Section 4: the paper's own estimator, `weighted_indices`

The paper leaves open how best to sample the indices. That is the job of the folder `sampling`.

>>> import kbsa
>>> from scipy import stats
>>> inputs = kbsa.core.Independent([stats.uniform(), stats.uniform()])
>>> found = kbsa.core.indices(lambda x: x @ [1, 2], inputs, kernels=["l2"], tol=0.002, rng=0)
>>> found.total["l2"].round(2)
array([0.2, 0.8])
"""

import sys

from kbsa.core.copulas import CopulaMap, Gaussian, Student
from kbsa.core.sampling import designs, intervals, pick_freeze, points, screening, stages, tables
from kbsa.core.sensitivity_functionals import functionals
from kbsa.core.sensitivity_indices import Indices, indices, upper_bounds
from kbsa.core.target_laws import Ball, Dependency, Dirichlet, Independent
from kbsa.core.theorem2 import weighted_indices

__all__ = [
    "Ball",
    "CopulaMap",
    "Dependency",
    "Dirichlet",
    "Gaussian",
    "Independent",
    "Indices",
    "Student",
    "functionals",
    "indices",
    "upper_bounds",
    "weighted_indices",
]

# Programs written for an earlier release import these modules from here.
for _module in designs, intervals, pick_freeze, points, screening, stages, tables:
    sys.modules[_module.__name__.replace(".sampling", "")] = _module
