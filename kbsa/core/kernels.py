"""Kernels: how the size of a sensitivity functional is measured (Section 3.2).

Assumption A1 asks for a kernel k(y, y') = <phi(y), phi(y')> that is convex in y and 0 at y = 0.
An index needs E k(A, A') for two independent copies of a functional. That is |E phi(A)|^2, so a
kernel with known features phi needs no pairs, only the mean of the features: its *moment*.

A sample has the shape (streams, t, p, n): n values of a functional with p outputs at each of t
points of theta, in independent streams. Its moment has the shape (streams, t, q).
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from kbsa.core.target_laws import Array


class Kernel(ABC):
    """A kernel that meets assumption A1."""

    name: str
    power: float
    """The kernel needs the moments of the outputs up to this order."""

    bilinear = False
    """Whether the moment is a covariance, so that `covariance` exists and needs no inner mean."""

    paired = False
    """Whether the moment is E k itself, estimated from pairs of neighbouring streams."""

    output: str | None = None
    """Always None: a kernel measures all outputs together. `Result.by_output` has each alone."""

    @abstractmethod
    def __call__(self, y: Array, z: Array) -> Array:
        """k(y, z) row by row: two (n, p) arrays give (n,)."""

    def moment(self, sample: Array) -> Array:
        """Average the kernel's feature map over a sample.

        Parameters
        ----------
        sample : ndarray of shape (streams, t, p, n)
            n values of a functional with p outputs, at t points of theta.

        Returns
        -------
        ndarray of shape (streams, t, q)
        """
        return self.covariance(sample, sample)

    def covariance(self, left: Array, right: Array) -> Array:
        """Evaluate the symmetric bilinear form of which `moment` is the diagonal.

        Parameters
        ----------
        left, right : ndarray of shape (streams, t, p, n)
            Two centred samples.

        Returns
        -------
        ndarray of shape (streams, t, q)
        """
        raise TypeError(f"The moment of the kernel {self.name!r} is not a covariance.")

    def ceilings(self) -> tuple[float, float, float]:
        """Give the largest possible value of each kind of index.

        The first limit is Lemma 1's. So is the second for a covariance, whose upper bound is twice
        its total (Section 3.3.3). Other totals can exceed 1, but are limited by
        ``|a - b|^p <= 2^(p-1) (|a|^p + |b|^p)``.

        Returns
        -------
        tuple of three floats
            The limits of the square roots of S, S_T and Upsilon.
        """
        if self.bilinear:
            return 1.0, 1.0, 2.0
        most = np.inf if self.paired else float(np.exp2(self.power))
        return 1.0, most, most

    def features(self, outputs: int) -> int:
        """Count the kernel's features.

        Parameters
        ----------
        outputs : int
            The number of outputs p.

        Returns
        -------
        int
            The length q of the moment.
        """
        return 1

    def project(self, moment: Array) -> Array:
        """Project a noisy estimate of a moment onto the moments that a functional can have.

        Parameters
        ----------
        moment : ndarray of shape (..., q)
            The estimate.

        Returns
        -------
        ndarray of the same shape
        """
        return np.maximum(moment, 0)


class Lp(Kernel):
    """The kernel ``k(y, y') = |y|_p^p |y'|_p^p``. Results call it "l1", "l3", ...

    Parameters
    ----------
    p : float
        The power, at least 1. A small p emphasises slow, steady variation, and a large p rare,
        large deviations. With p = 2, the results are Sobol' indices.
    """

    def __init__(self, p: float) -> None:
        if not isinstance(p, Real) or not 1 <= float(p) < np.inf:
            raise ValueError(
                f"Lp needs a finite p of at least 1, not {p!r}: below 1 the kernel is not convex, "
                "which breaks assumption A1."
            )
        self.power, self.name, self.bilinear = float(p), f"l{p:.10g}", float(p) == 2

    def __repr__(self) -> str:
        return f"Lp({self.power:.10g})"

    def __call__(self, y: Array, z: Array) -> Array:
        return (np.abs(y) ** self.power).sum(axis=-1) * (np.abs(z) ** self.power).sum(axis=-1)

    def moment(self, sample: Array) -> Array:
        size = np.abs(sample)
        if self.power != 1:
            size **= self.power
        return size.sum(axis=(-2, -1))[..., None] / sample.shape[-1]

    def covariance(self, left: Array, right: Array) -> Array:
        return np.einsum("...pn,...pn->...", left, right)[..., None] / left.shape[-1]


class Quadratic(Kernel):
    """The kernel k(y, y') = <y, y'>^2, whose moment is the covariance matrix."""

    name, power, bilinear = "quadratic", 2.0, True

    def __call__(self, y: Array, z: Array) -> Array:
        return (y * z).sum(axis=-1) ** 2

    def covariance(self, left: Array, right: Array) -> Array:
        product = left @ right.swapaxes(-1, -2)
        symmetric = (product + product.swapaxes(-1, -2)) / (2 * left.shape[-1])
        return symmetric.reshape(*product.shape[:-2], -1)

    def features(self, outputs: int) -> int:
        return outputs**2

    def project(self, moment: Array) -> Array:
        p = round(moment.shape[-1] ** 0.5)
        if p == 1:
            return super().project(moment)
        values, vectors = np.linalg.eigh(moment.reshape(*moment.shape[:-1], p, p))
        matrix = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)
        return matrix.reshape(moment.shape)


class UserKernel(Kernel):
    """A user's k(y, y'), written for rows of (n, p) arrays or for one pair of vectors."""

    power, paired = 1.0, True
    PAIRS = 2**13
    """A small sample is paired in several ways, up to this many pairs."""

    def __init__(self, function: Callable[[Array, Array], ArrayLike], name: str) -> None:
        self.function, self.name = function, name
        self._takes_rows: bool | None = None

    def __call__(self, y: Array, z: Array) -> Array:
        if self._takes_rows is None:
            self._takes_rows = self._works_on_rows(y, z)
        if self._takes_rows:
            k = np.asarray(self.function(y.copy(), z.copy()), dtype=float)
        else:
            k = np.array(list(map(self.function, y.copy(), z.copy())), dtype=float)
        if k.size != len(y):
            raise ValueError(
                f"The kernel {self.name!r} must give one number for each pair of outputs: two "
                f"arrays of shape {y.shape} -> shape ({len(y)},). Sum over the last axis."
            )
        if not np.isfinite(k).all():
            row = np.flatnonzero(~np.isfinite(k))[0]
            raise ValueError(
                f"The kernel {self.name!r} is {k.flat[row]} at y = {y[row]}, y' = {z[row]}. "
                "It must be finite for centred outputs of either sign, and at 0."
            )
        return k.reshape(-1)

    def _works_on_rows(self, y: Array, z: Array) -> bool:
        rows = np.arange(y.shape[1] + 2) % len(y)  # More rows than columns: no shape is ambiguous.
        try:
            return bool(np.size(self.function(y[rows], z[rows])) == len(rows))
        except (ValueError, TypeError, IndexError):
            return False

    def moment(self, sample: Array) -> Array:
        streams, t, p, n = sample.shape
        rounds = max(1, min(n, self.PAIRS // (n * t)))
        # Equal positions in two streams lie in the same strata, so the pairs are shuffled.
        partners = np.random.default_rng(n).permutation(n)
        partners = partners[(np.arange(n) + np.arange(rounds)[:, None]).ravel() % n]
        y = np.tile(sample[0::2], rounds).swapaxes(-1, -2).reshape(-1, p)
        z = sample[1::2][..., partners].swapaxes(-1, -2).reshape(-1, p)
        return self(y, z).reshape(streams // 2, t, -1).mean(axis=-1, keepdims=True)

    def check(self, y: Array) -> None:
        """Refuse the kernel if it visibly breaks A1 or A2 on the centred outputs `y` (n, p)."""
        y = np.vstack([y, np.zeros_like(y[:1])])
        n = len(y)
        left, right = np.repeat(y, n, axis=0), np.tile(y, (n, 1))
        gram = self(left, right).reshape(n, n)
        halfway = self((left + np.roll(left, n, axis=0)) / 2, right).reshape(n, n)
        slack = 1e-6 * np.abs(gram).max()
        at_zero = gram[np.abs(gram[:, -1]).argmax(), -1]
        faults = {
            f"A1: k(y, 0) must be 0, but it reaches {at_zero:.3g}": abs(at_zero) > slack,
            "A1: k(y, y') differs from k(y', y)": np.abs(gram - gram.T).max() > slack,
            "A1: it is not positive definite": np.linalg.eigvalsh(gram)[0] < -n * slack,
            "A1: it is not convex in y": (halfway - (gram + np.roll(gram, 1, 0)) / 2).max() > slack,
            "A2: its mean over the centred outputs is not positive": gram.mean() <= 1e-3 * slack,
        }
        for fault, found in faults.items():
            if found:
                raise ValueError(
                    f"The kernel {self.name!r} breaks assumption {fault}. Its indices would have "
                    "no meaning. A product h(y) h(y') with h convex, h >= 0 and h(0) = 0 is safe."
                )


def resolve(kernels: object) -> list[Kernel]:
    """Read the argument `kernels`: one kernel or several, by name or as objects."""
    several = (
        kernels if isinstance(kernels, Iterable) and not isinstance(kernels, str) else [kernels]
    )
    found: dict[str, Kernel] = {}
    for given in several:
        kernel = _resolve_one(given)
        if isinstance(kernel, UserKernel) and kernel.name in found:
            kernel.name += f" {len(found) + 1}"
        if kernel.name in found:
            raise ValueError(f"The kernel {kernel.name!r} appears more than once in `kernels`.")
        found[kernel.name] = kernel
    if not found:
        raise ValueError('`kernels` is empty: give at least one, such as "l1".')
    return list(found.values())


def _resolve_one(kernel: object) -> Kernel:
    if isinstance(kernel, Kernel):
        return kernel
    if callable(kernel) and not isinstance(kernel, type):
        name = getattr(kernel, "__name__", "")
        return UserKernel(kernel, name if name.isidentifier() else "kernel")
    if kernel == "quadratic":
        return Quadratic()
    if isinstance(kernel, str) and re.fullmatch(r"l\d+(\.\d+)?", kernel):
        return Lp(float(kernel[1:]))
    raise ValueError(
        f'There is no kernel {kernel!r}. Give "l1", "l2", "quadratic", kbsa.kernels.Lp(p) or a '
        "function k(y, y')."
    )
