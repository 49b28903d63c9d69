"""Code that works on one number at a time, as a step of a JAX program.

XLA spends far longer starting an operation than such code spends in it. So a routine is written
once, for a `Machine`, and has two forms: machine code on a CPU, and pure JAX on any device.
"""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from .linking import linked
from .machine import Machine, Memory, Number, Random, Stored
from .native import NativeMachine
from .traced import TracedMachine

__all__ = ["Machine", "Memory", "Number", "Random", "Routine", "Stored", "on_cpu", "run", "seed_of"]

Changed = TypeVar("Changed")
Routine = Callable[[Machine, Any, Any], None]


def run(routine: Routine, given: Any, changed: Changed) -> Changed:
    """``changed`` as ``routine(machine, given, changed)`` leaves it. Needs 64-bit numbers.

    Both are pytrees, whose arrays the routine sees as `Memory`. Under ``vmap`` the calls are made
    in turn, so none does another's work. ``STCLUSTER_PURE_JAX=1`` takes that form on a CPU too.
    """

    @jax.custom_batching.sequential_vmap
    def call(given: Any, changed: Changed) -> Changed:
        arrays, form = jax.tree.flatten((given, changed))
        first = len(jax.tree.leaves(given))
        apply = _in_jax if _is_pure_jax() else _primitive.bind
        results = apply(*map(jnp.asarray, arrays), routine=routine, form=form, first=first)
        return jax.tree.unflatten(jax.tree.structure(changed), results)

    return call(given, changed)


def on_cpu(natively: Callable, at_once: Callable, *arguments: Any) -> Any:
    """For a routine whose work other devices do better with whole arrays."""
    if _is_pure_jax():
        return at_once(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=natively, default=at_once)


def _is_pure_jax() -> bool:
    return os.environ.get("STCLUSTER_PURE_JAX") == "1"


def seed_of(key: Array) -> Array:
    return jax.random.bits(key, dtype=jnp.uint64).astype(jnp.int64)


def _in_jax(*arrays: Array, routine: Routine, form: Any, first: int) -> list[Array]:
    machine = TracedMachine()
    routine(machine, *jax.tree.unflatten(form, map(machine.memory, arrays)))
    return machine.arrays[first : len(arrays)]


@cache
def _native_form(routine: Routine, form: Any, first: int, types: tuple) -> tuple[str, list]:
    """The foreign function's name and results: what it changes in place, then its scratch."""
    machine = NativeMachine()
    routine(machine, *jax.tree.unflatten(form, [machine.scratch(*each) for each in types]))
    results = [jax.ShapeDtypeStruct(*each) for each in machine.arrays[first:]]
    return linked(machine.assembly(), first, len(results)), results


def _natively(*arrays: Array, routine: Routine, form: Any, first: int) -> list[Array]:
    name, results = _native_form(routine, form, first, tuple((a.shape, a.dtype) for a in arrays))
    aliases = {place: place - first for place in range(first, len(arrays))}
    call = jax.ffi.ffi_call(name, results, input_output_aliases=aliases)
    return list(call(*arrays)[: len(aliases)])


# As a primitive, a routine is made only in the form that its device needs.
_primitive = Primitive("stcluster_routine")
_primitive.multiple_results = True
_primitive.def_abstract_eval(
    lambda *arrays, first, **_: [jax.core.ShapedArray(a.shape, a.dtype) for a in arrays[first:]]
)
_primitive.def_impl(lambda *arrays, **how: jax.jit(partial(_primitive.bind, **how))(*arrays))
mlir.register_lowering(_primitive, mlir.lower_fun(_in_jax))
mlir.register_lowering(_primitive, mlir.lower_fun(_natively), platform="cpu")
