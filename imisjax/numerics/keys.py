"""Random keys whose bits XLA can fuse with the arithmetic that uses them.

On a CPU, JAX runs Threefry's rounds as a loop over whole arrays. Here they are written out.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32

_BITS, _SPLIT, _FOLD = range(3)
"""Each use of a key has counters of its own."""


def threefry(
    key: UInt32[Array, "2"], shape: Sequence[int], use: int = _BITS
) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon and others, 2011): two words for each place in `shape`."""
    return _encrypted(key, use, jnp.arange(math.prod(shape), dtype="uint32").reshape(shape))


def split(key: UInt32[Array, "2"], shape: Sequence[int]) -> UInt32[Array, "... 2"]:
    return jnp.stack(threefry(key, shape, _SPLIT), -1)


@functools.partial(jax.jit, static_argnums=1)
def _encrypted(key: Array, use: int, counter: Array) -> tuple[Array, Array]:
    k0 = key[0]
    k1 = key[1]
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    high = k0 + np.uint32(use)
    low = k1 + counter
    # A new key need only differ from all others, since it meets the whole cipher when it is used.
    for turn in range(5 if use == _BITS else 2):
        for bits in ((13, 15, 26, 6), (17, 29, 16, 24))[turn % 2]:
            high += low
            low = high ^ ((low << bits) | (low >> (32 - bits)))
        high += schedule[(turn + 1) % 3]
        low += schedule[(turn + 2) % 3] + np.uint32(turn + 1)
    return high, low


def _bits(key: Array, width: int, shape: Sequence[int]) -> Array:
    high, low = threefry(key, shape)
    if width == 64:
        return (high.astype("uint64") << 32) | low.astype("uint64")
    return (high ^ low).astype(f"uint{width}")


_FUSED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=split,
    random_bits=_bits,
    fold_in=lambda key, data: jnp.stack(_encrypted(key, _FOLD, jnp.asarray(data, "uint32")), -1),
    name="fused_threefry",
    tag="fused",
)


def fused_key(data: UInt32[Array, "2"]) -> Array:
    """Every function of `jax.random` takes it, but for `poisson`."""
    return jax.random.wrap_key_data(data, impl=_FUSED)


def new_seeds(rng: np.random.Generator, n: int) -> UInt32[np.ndarray, "n 2"]:
    """The data of `n` independent JAX keys."""
    return rng.integers(2**32, size=(n, 2), dtype=np.uint32)
