"""Random keys for the compiled loop, on the SplitMix64 mixing function.

On a CPU every use of JAX's default generator compiles to a loop of its own, and a sampler has
dozens. This one is a few multiplications. Kernels accept any JAX key; only ``sample`` uses these.
They need 64-bit integers.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Each use of a key draws on a stream of its own.
_SEED, _SPLIT, _FOLD, _BITS = (np.uint64(tag << 60) for tag in range(4))


def mix(word: Array) -> Array:
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def _stream(key: Array, use: np.uint64, counter: Array) -> Array:
    state = jax.lax.bitcast_convert_type(key, jnp.uint64)
    return mix(state + GOLDEN_GAMMA * (counter.astype(jnp.uint64) + (use + np.uint64(1))))


def _counters(shape: tuple[int, ...]) -> Array:
    return jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _as_key(word: Array) -> Array:
    return jax.lax.bitcast_convert_type(word, jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key(_stream(jnp.zeros(2, jnp.uint32), _SEED, seed)),
    split=lambda key, shape: _as_key(_stream(key, _SPLIT, _counters(shape))),
    fold_in=lambda key, data: _as_key(_stream(key, _FOLD, jnp.asarray(data))),
    random_bits=lambda key, width, shape: (
        _stream(key, _BITS, _counters(shape)) >> (64 - width)
    ).astype(f"uint{width}"),
    name="splitmix64",
    tag="splitmix",
)


def _words(seed: int, chain: int) -> Any:
    return np.random.SeedSequence(seed, spawn_key=(chain,)).generate_state(4)


def chain_keys(seed: int, chain: int) -> tuple[Array, Array]:
    """The keys of a chain's start and of its iterations. They do not depend on other chains."""
    words = _words(seed, chain)
    start = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return start, jax.random.wrap_key_data(words[2:], impl=_SPLITMIX)


def iteration_keys(seed: int, chains: Sequence[int]) -> Array:
    """The second of `chain_keys`, for several chains in one array."""
    words: Any = np.stack([_words(seed, chain)[2:] for chain in chains])
    return jax.random.wrap_key_data(words, impl=_SPLITMIX)


def numpy_generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
