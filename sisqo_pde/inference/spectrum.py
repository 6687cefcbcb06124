"""All eigenpairs of a symmetric operator above a threshold, without knowing how many there are.

Lanczos's method with full reorthogonalization takes about one product for each pair. It finds one
copy of a repeated eigenvalue, so it starts afresh until a round finds nothing new.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sisqo_pde.inference.densities import Joint

_LEAST_STEPS = 6  # in a round: enough to show an eigenvalue a few times the threshold
_ROUNDING = 1e-13  # of a product, relative to the largest eigenvalue


class Spectrum(NamedTuple):
    values: np.ndarray  # falling
    vectors: np.ndarray  # orthonormal rows
    products: int
    complete: bool  # or else the products ran out first


def leading_pairs(
    product: Callable[[np.ndarray], np.ndarray], space: Joint, threshold: float, most: int
) -> Spectrum:
    """Those of H with |value| > threshold, and residuals as small beside the root of I + H."""
    rng, most = np.random.default_rng(0), min(most, space.size[1])
    basis, projected = np.zeros((0, space.size[0])), np.zeros((0, 0))
    vector, found, began, due, complete = None, 0, 0, 0, False

    def orthogonalized(image: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        shares = np.zeros(count)
        for _ in range(2):
            more = space.dot(basis[:count], image)
            image, shares = image - more @ basis[:count], shares + more
        return image, shares

    for k in range(most):
        if k == len(basis):
            more = min(max(k // 2, 32), most - k)
            basis, projected = np.pad(basis, ((0, more), (0, 0))), np.pad(projected, (0, more))
        if vector is None:
            vector, began = orthogonalized(space.noise(rng), k)[0], k
            due = k + _LEAST_STEPS - 1
        basis[k] = vector / np.sqrt(space.dot(vector, vector))
        vector, shares = orthogonalized(product(basis[k]), k + 1)
        projected[k, : k + 1] = projected[: k + 1, k] = shares
        rest, noise = np.sqrt(space.dot(vector, vector)), _ROUNDING * abs(projected).max()
        exhausted = rest <= max(noise, 1e-6 * threshold)
        if k < due and not exhausted and k + 1 < most:
            continue
        values, turns = np.linalg.eigh(projected[: k + 1, : k + 1])
        residuals, least = rest * abs(turns[-1]), max(threshold, noise)
        large, due = abs(values) > least, k + 1 + (k - began) // 16
        allowed = least * np.where(large, np.sqrt(abs(1 + values)), 1)
        if exhausted or (residuals <= allowed).all():
            if complete := int(large.sum()) <= found:
                break
            vector, found = None, int(large.sum())
    kept = np.flatnonzero(large)[::-1]
    complete = complete or k + 1 == space.size[1]
    return Spectrum(values[kept], turns[:, kept].T @ basis[: k + 1], k + 1, bool(complete))
