"""The few operations in which a routine is written."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

# A 64-bit integer, a float, a truth value, or a vector of them, with Python's operators.
# Each machine has its own type, and takes Python's numbers too.
Number = Any
Stored = Any  # an array outside a routine, and a `Memory` inside one
Block = Callable[[], None]

MOST_UNROLLED = 5


class Memory(Protocol):
    """An array. An index that leaves one axis gives a vector. Bounds are not checked."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any) -> Number: ...

    def __setitem__(self, index: Any, value: Number) -> None: ...

    def row(self, index: Number) -> "Memory":
        """A view."""


class Variable:
    """The only way, beside memory, for a value to leave a loop or a branch."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    @property
    def value(self) -> Number:
        return self._memory[()]

    @value.setter
    def value(self, value: Number) -> None:
        self._memory[()] = value


class Machine(ABC):
    """Control flow is by decorators, which run the function that follows them."""

    @abstractmethod
    def variable(self, initial: Number) -> Variable: ...

    @abstractmethod
    def scratch(self, shape: tuple[int, ...], dtype: type | np.dtype) -> Memory:
        """Memory that holds anything at first. Make it outside any loop or branch."""

    @abstractmethod
    def when(self, condition: Number) -> Callable[[Block], None]: ...

    @abstractmethod
    def repeat_while(self, condition: Callable[[], Number]) -> Callable[[Block], None]: ...

    def each(self, start: Number, stop: Number) -> Callable[[Callable[[Number], None]], None]:
        def run(body: Callable[[Number], None]) -> None:
            if isinstance(start, int) and isinstance(stop, int) and stop - start <= MOST_UNROLLED:
                for index in range(start, stop):
                    body(index)
                return
            self.loop(stop, body, start)

        return run

    def loop(self, stop: Number, body: Callable[[Number], None], start: Number = 0) -> None:
        """As `each`, but never unrolled."""
        counter = self.variable(start)

        @self.repeat_while(lambda: counter.value < stop)
        def _() -> None:
            index = counter.value
            body(index)
            counter.value = index + 1

    def subroutine(self, block: Block) -> Block:
        """The same block, compiled only once. It may share nothing but memory with its callers."""
        return block

    @abstractmethod
    def add(self, out: Memory, first: Memory, weight: Number, second: Memory) -> None:
        """``out = first + weight * second``, for arrays of two axes."""

    @abstractmethod
    def where(self, condition: Number, if_true: Number, if_false: Number) -> Number: ...

    @abstractmethod
    def log(self, value: Number) -> Number:
        """A vector's entries must be positive and finite."""

    @abstractmethod
    def log1p(self, value: Number) -> Number:
        """Of entries from 0 to 1."""

    @abstractmethod
    def sqrt(self, value: Number) -> Number:
        """Of one number."""

    @abstractmethod
    def exp(self, value: Number) -> Number: ...

    @abstractmethod
    def sum(self, vector: Number) -> Number: ...

    @abstractmethod
    def max(self, vector: Number) -> Number: ...

    @abstractmethod
    def argmax(self, vector: Number) -> Number:
        """Within bounds, even if entries are NaN."""

    @abstractmethod
    def shift(self, word: Number, bits: int) -> Number:
        """To the right, with zeros coming in."""

    def fill(self, memory: Memory, value: Number) -> None:
        @self.each(0, memory.shape[0])
        def _(index: Number) -> None:
            memory[index] = value

    def clip(self, value: Number, least: Number, most: Number) -> Number:
        return self.where(value > least, self.where(value < most, value, most), least)


class Random:
    """SplitMix64, which gives both machines the same numbers."""

    _STEP, _FIRST, _SECOND = (
        np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
        .view(np.int64)
        .tolist()
    )

    def __init__(self, machine: Machine, seed: Number) -> None:
        self._machine, self._state = machine, machine.variable(seed)

    def _bits(self, count: int) -> Number:
        shift = self._machine.shift
        self._state.value = word = self._state.value + self._STEP
        word = (word ^ shift(word, 30)) * self._FIRST
        word = (word ^ shift(word, 27)) * self._SECOND
        return shift(word ^ shift(word, 31), 64 - count)

    def uniform(self) -> Number:
        return (self._bits(52) + 0.5) * 2.0**-52

    def below(self, count: Number) -> Number:
        """For counts under 2^24."""
        return self._machine.shift(self._bits(40) * count, 40)
