"""Evenly spread points in the unit cube, for integrals in a few dimensions."""

import functools
import math

import numpy as np
from jaxtyping import Float


@functools.lru_cache(maxsize=64)
def lattice(n: int, dimension: int) -> Float[np.ndarray, "n dimension"]:
    """Korobov's rank-1 rule with the least error for smooth periodic integrands.

    Shifted by one uniform vector, modulo 1, it gives an unbiased estimate of any integral.
    """
    steps = np.arange(n)[:, None]

    def points(generator: int) -> np.ndarray:
        return steps * np.array([pow(generator, j, n) for j in range(dimension)]) % n / n

    def error(generator: int) -> float:
        x = points(generator)
        return float((1 + 4 * (x * x - x + 1 / 6)).prod(1).sum())

    coprime = [g for g in range(1, n // 2 + 2) if math.gcd(g, n) == 1]
    return points(min(coprime[:: -(-len(coprime) // 128)], key=error))
