"""Indices of independent inputs straight from Definition 2, by sums over a tensor grid."""

import numpy as np


def midpoints(dist, n):
    return dist.ppf((np.arange(n) + 0.5) / n)


def expectation(kernel, functional, weights):
    """E k(A, A') integrated over theta, for equally likely values of shape (..., t, p)."""
    a = functional.reshape(-1, *functional.shape[-2:])
    if kernel == "quadratic":
        at_theta = np.square(np.einsum("ntp,ntq->tpq", a, a) / len(a)).sum(axis=(1, 2))
    else:
        at_theta = (np.abs(a) ** float(kernel[1:])).sum(axis=2).mean(axis=0) ** 2
    return at_theta @ weights


def grid_indices(model, axes, kernels, groups=None, weights=(1.0,)):
    """In the order of a result's frame. Each input takes the values of its axis equally often."""
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(float)
    y = np.reshape(model(x.reshape(-1, len(axes))), (*x.shape[:-1], len(weights), -1))
    values = []
    for group in groups or [[j] for j in range(len(axes))]:
        table = np.moveaxis(y, group, range(len(group)))
        table = table.reshape(np.prod(table.shape[: len(group)]), -1, *y.shape[-2:])
        centred = table - table.mean(axis=(0, 1))
        functionals = centred.mean(axis=1), table - table.mean(axis=0), table[:, None] - table
        for kernel in kernels:
            whole = expectation(kernel, centred, weights)
            values += [np.sqrt(expectation(kernel, a, weights) / whole) for a in functionals]
    return np.array(values)
