"""The machine that writes a routine down as LLVM's assembly language."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partialmethod
from typing import Any

import numpy as np

from . import series
from .machine import Block, Machine, Memory, Number, Variable

# Each is promoted to those after it.
TRUTH, WORD, INTEGER, SINGLE, FLOAT = KINDS = "i1", "i32", "i64", "float", "double"
STORED = {"bool": "i8", "int32": WORD, "int64": INTEGER, "float32": SINGLE, "float64": FLOAT}
_ON_FLOATS = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract"}
_ON_FLOATS |= {f"icmp s{order}": f"fcmp o{order}" for order in ("lt", "le", "gt", "ge")}
_ON_FLOATS |= {"icmp eq": "fcmp oeq", "icmp ne": "fcmp une"}
_ARRAYS = "<arrays>"  # every function takes them all, and they are known only at the end


def _type(kind: str, lanes: int) -> str:
    return f"<{lanes} x {kind}>" if lanes else kind


@dataclass(frozen=True, eq=False)
class Value:
    machine: "NativeMachine"
    name: str
    kind: str
    lanes: int = 0

    def __str__(self) -> str:
        return f"{_type(self.kind, self.lanes)} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A routine's values are not known yet. Branch with the machine's when().")

    def _with(self, operation: str, other: Number, reflected: bool = False) -> "Value":
        least = FLOAT if operation == "fdiv" and self.kind != SINGLE else TRUTH
        left, right = self.machine.alike(self, other, least=least)
        if reflected:
            left, right = right, left
        kind = TRUTH if "cmp" in operation else left.kind
        if left.kind in (SINGLE, FLOAT):
            operation = _ON_FLOATS.get(operation, operation)
        return self.machine.value(f"{operation} {left}, {right.name}", kind, left.lanes)

    __add__ = __radd__ = partialmethod(_with, "add")
    __mul__ = __rmul__ = partialmethod(_with, "mul")
    __and__ = __rand__ = partialmethod(_with, "and")
    __or__ = __ror__ = partialmethod(_with, "or")
    __xor__, __rshift__ = partialmethod(_with, "xor"), partialmethod(_with, "ashr")
    __sub__, __rsub__ = partialmethod(_with, "sub"), partialmethod(_with, "sub", reflected=True)
    __truediv__ = partialmethod(_with, "fdiv")
    __rtruediv__ = partialmethod(_with, "fdiv", reflected=True)
    __lt__, __le__ = partialmethod(_with, "icmp slt"), partialmethod(_with, "icmp sle")
    __gt__, __ge__ = partialmethod(_with, "icmp sgt"), partialmethod(_with, "icmp sge")
    __eq__, __ne__ = partialmethod(_with, "icmp eq"), partialmethod(_with, "icmp ne")  # type: ignore[assignment]
    __invert__, __neg__ = partialmethod(_with, "xor", True), partialmethod(_with, "mul", -1)

    def __getitem__(self, lane: Number) -> "Value":
        return self.machine.value(f"extractelement {self}, {self.machine.known(lane)}", self.kind)

    def converted(self, operation: str, kind: str) -> "Value":
        text = f"{operation} {self} to {_type(kind, self.lanes)}"
        return self.machine.value(text, kind, self.lanes)


@dataclass(frozen=True)
class _Pointer:
    machine: "NativeMachine"
    name: str
    stored: str
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return next(np.dtype(name) for name, kind in STORED.items() if kind == self.stored)

    def row(self, index: Number) -> "_Pointer":
        offset = self.machine.known(index) * math.prod(self.shape[1:])
        text = f"getelementptr inbounds {self.stored}, ptr {self.name}, {offset}"
        return replace(self, name=self.machine.value(text, "ptr").name, shape=self.shape[1:])

    def _place(self, index: Any) -> tuple[str, int]:
        place = self
        for each in index if isinstance(index, tuple) else (index,):
            place = place.row(each)
        (lanes,) = place.shape or (0,)
        return f"ptr {place.name}, align 1", lanes

    def __getitem__(self, index: Any) -> Number:
        place, lanes = self._place(index)
        value = self.machine.value(f"load {_type(self.stored, lanes)}, {place}", self.stored, lanes)
        widening = {"i8": ("trunc", TRUTH), "i32": ("sext", INTEGER)}.get(self.stored)
        return value.converted(*widening) if widening else value

    def __setitem__(self, index: Any, value: Number) -> None:
        place, lanes = self._place(index)
        kind = {"i8": TRUTH, "i32": INTEGER}.get(self.stored, self.stored)
        (value,) = self.machine.alike(value, least=kind, lanes=lanes)
        if (value.kind, kind) == (FLOAT, SINGLE):
            value = value.converted("fptrunc", SINGLE)
        if (value.kind, value.lanes) != (kind, lanes):
            raise TypeError(f"{value} does not fit memory of type {_type(kind, lanes)}.")
        if kind != self.stored:
            value = value.converted("zext" if kind == TRUTH else "trunc", self.stored)
        self.machine.lines.append(f"store {value}, {place}")


class NativeMachine(Machine):
    """The routine becomes ``@routine``, which takes a pointer to each of `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[tuple[tuple[int, ...], np.dtype]] = []
        self.lines: list[str] = []
        self._variables: list[str] = []
        self._declarations: dict[str, None] = {}
        self._functions: list[str] = []

    def assembly(self) -> str:
        pointers = ", ".join(f"ptr noalias %array{number}" for number in range(len(self.arrays)))
        text = "\n".join([*self._declarations, *self._functions, self._function("routine")])
        return text.replace(_ARRAYS, pointers)

    def _function(self, name: str) -> str:
        head = f"define internal void @{name}({_ARRAYS}) noinline {{"
        return "\n".join([head, *self._variables, *self.lines, "ret void\n}"])

    def subroutine(self, block: Block) -> Block:
        outer, self.lines, self._variables = (self.lines, self._variables), [], []
        block()
        name = f"subroutine{len(self._functions)}"
        self._functions.append(self._function(name))
        self.lines, self._variables = outer
        return lambda: self.lines.append(f"call void @{name}({_ARRAYS})")

    def value(self, instruction: str, kind: str, lanes: int = 0) -> Value:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return Value(self, name, kind, lanes)

    def known(self, number: Number, beside: str = TRUTH) -> Value:
        """As in JAX, one of Python's numbers takes the width of what it stands beside."""
        if isinstance(number, Value):
            return number
        if beside == SINGLE or isinstance(number, float):
            kind = SINGLE if beside == SINGLE else FLOAT
            rounded = np.float64(series.FORMATS[kind].dtype(number))
            return Value(self, f"0x{rounded.view(np.uint64):016X}", kind)
        whole = WORD if beside == WORD else INTEGER
        return Value(self, str(int(number)), TRUTH if isinstance(number, bool) else whole)

    def alike(self, *numbers: Number, least: str = TRUTH, lanes: int = 0) -> list[Value]:
        """Promoted to one kind, and spread over one number of lanes."""
        kinds = [least, *(number.kind for number in numbers if isinstance(number, Value))]
        values = [self.known(number, max(kinds, key=KINDS.index)) for number in numbers]
        kind = max(least, *(value.kind for value in values), key=KINDS.index)
        lanes = max(lanes, *(value.lanes for value in values))

        def matched(value: Value) -> Value:
            if value.kind == TRUTH != kind:
                value = value.converted("zext", INTEGER)
            if value.kind != kind:
                value = value.converted("fpext" if value.kind == SINGLE else "sitofp", kind)
            if value.lanes == lanes:
                return value
            vector = _type(kind, lanes)
            first = self.value(f"insertelement {vector} poison, {value}, i32 0", kind, lanes)
            text = f"shufflevector {first}, {vector} poison, {_type('i32', lanes)} zeroinitializer"
            return self.value(text, kind, lanes)

        return [matched(value) for value in values]

    def _intrinsic(self, name: str, *arguments: Value, flags: str = "") -> Value:
        """One that takes and gives doubles."""
        arguments = tuple(self.alike(each, least=FLOAT)[0] for each in arguments)
        types = ", ".join(_type(each.kind, each.lanes) for each in arguments)
        self._declarations[f"declare double @llvm.{name}({types})"] = None
        return self.value(
            f"call {flags} double @llvm.{name}({', '.join(map(str, arguments))})", FLOAT
        )

    def scratch(self, shape: tuple[int, ...], dtype: type | np.dtype) -> Memory:
        self.arrays.append((shape, np.dtype(dtype)))
        return _Pointer(self, f"%array{len(self.arrays) - 1}", STORED[np.dtype(dtype).name], shape)

    def variable(self, initial: Number) -> Variable:
        value, name = self.known(initial), f"%variable{len(self._variables)}"
        self._variables.append(f"{name} = alloca {_type(value.kind, value.lanes)}")
        variable = Variable(_Pointer(self, name, value.kind, (value.lanes,) * (value.lanes > 0)))
        variable.value = value
        return variable

    def _branch(self, condition: Number, block: Block, back_to: str = "") -> None:
        label = f"b{len(self.lines)}"
        self.lines += [
            f"br {self.known(condition)}, label %{label}, label %{label}end",
            f"{label}:",
        ]
        block()
        self.lines += [f"br label %{back_to or label + 'end'}", f"{label}end:"]

    def when(self, condition: Number) -> Callable[[Block], None]:
        return lambda block: self._branch(condition, block)

    def repeat_while(self, condition: Callable[[], Number]) -> Callable[[Block], None]:
        def run(block: Block) -> None:
            label = f"b{len(self.lines)}"
            self.lines += [f"br label %{label}", f"{label}:"]
            self._branch(condition(), block, back_to=label)

        return run

    def add(self, out: Memory, first: Memory, weight: Number, second: Memory) -> None:
        @self.each(0, out.shape[0])
        def _(row: Number) -> None:
            out[row] = first[row] + weight * second[row]

    def where(self, condition: Number, if_true: Number, if_false: Number) -> Number:
        condition = self.known(condition)
        yes, no = self.alike(if_true, if_false, lanes=condition.lanes)
        return self.value(f"select {condition}, {yes}, {no}", yes.kind, yes.lanes)

    def shift(self, word: Number, bits: int) -> Number:
        return word._with("lshr", bits)

    def sqrt(self, value: Number) -> Number:
        return self._intrinsic("sqrt.f64", value)

    def log(self, value: Number) -> Number:
        return series.log(value) if value.lanes else self._intrinsic("log.f64", value)

    def log1p(self, value: Number) -> Number:
        return series.log1p(value)

    def exp(self, value: Number) -> Number:
        return series.exp(self.known(value))

    def sum(self, vector: Number) -> Number:
        name = f"vector.reduce.fadd.v{vector.lanes}f64"
        return self._intrinsic(name, self.known(0.0), vector, flags="reassoc")

    def max(self, vector: Number) -> Number:
        return self._intrinsic(f"vector.reduce.fmax.v{vector.lanes}f64", vector)

    def argmax(self, vector: Number) -> Number:
        word = f"i{vector.lanes}"
        self._declarations[f"declare {word} @llvm.cttz.{word}({word}, i1)"] = None
        mask = self.value(f"bitcast {vector == self.max(vector)} to {word}", word)
        lane = self.value(f"call {word} @llvm.cttz.{word}({mask}, i1 0)", word)
        return self.clip(lane.converted("zext", INTEGER), 0, vector.lanes - 1)
