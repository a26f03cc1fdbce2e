"""Scrambled Sobol' points, addressed by stream and position.

The scrambling is Owen's nested one, done with a hash in the manner of Laine and Karras. Unlike
scipy's it is stateless, so any segment of any stream can be computed directly, in any order.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from kbsa.core.target_laws import Array

_ROUNDS = 4
_MIRRORED = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], dtype=np.uint8)


def sobol(key: Sequence[int], streams: Sequence[int], start: int, n: int, d: int) -> Array:
    """The points `start` to `start + n` of each stream: shape (streams, n, d), inside (0, 1).

    Different streams, and different keys, are independent.
    """
    if d == 0:
        return np.empty((len(streams), n, 0))
    engine = qmc.Sobol(d, scramble=False)
    if start:
        engine.fast_forward(start)
    drawn = n if start else 1 << (n - 1).bit_length()  # scipy warns of any other first draw.
    plain = (engine.random(drawn)[:n] * 2**32).astype(np.uint32)
    secrets = [np.random.SeedSequence([*key, s]).generate_state(2 * _ROUNDS * d) for s in streams]
    shifts, factors = np.reshape(secrets, (-1, 2, _ROUNDS, d, 1)).transpose(1, 2, 0, 3, 4)
    # With the digits mirrored, sums and even multiples let a digit depend on the coarser ones only.
    digits = _mirror(plain.T)
    for shift, factor in zip(shifts, factors, strict=True):
        digits = digits + shift
        digits ^= digits * (factor << 1)
    return ((_mirror(digits) + 0.5) / 2**32).swapaxes(1, 2)


def _mirror(words: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Reverse the 32 bits of each word."""
    return _MIRRORED.take(np.ascontiguousarray(words).view(np.uint8)).view(np.uint32).byteswap()
