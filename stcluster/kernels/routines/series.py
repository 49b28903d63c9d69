"""Exponentials and logarithms of vectors, for which LLVM would call the C library lane by lane.

They are good to 1e-12 in double precision, and to a few roundings in single.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from .machine import Number


class Format(NamedTuple):
    dtype: type
    word: str  # LLVM's integer of the same width
    exp_terms: int
    log_terms: int
    log1p_terms: int
    widest_power: float

    @property
    def digits(self) -> int:
        return int(np.finfo(self.dtype).nmant)

    @property
    def bias(self) -> int:
        return int(np.finfo(self.dtype).maxexp) - 1

    @property
    def rounder(self) -> float:
        """A sum with it is whole, in its last bits. Many CPUs convert only lane by lane."""
        return 1.5 * 2**self.digits

    def bits(self, number: float) -> int:
        return int.from_bytes(self.dtype(number).tobytes(), sys.byteorder)


FORMATS = {
    "double": Format(np.float64, "i64", 11, 7, 12, 700.0),
    "float": Format(np.float32, "i32", 7, 4, 7, 85.0),
}


def log(value: Number) -> Number:
    kind, own = value.kind, FORMATS[value.kind]
    bits = value.converted("bitcast", own.word)
    biased = value.machine.shift(bits + (own.bits(1.0) - own.bits(0.5**0.5)), own.digits)
    near_one = (bits - (biased - own.bias) * 2**own.digits).converted("bitcast", kind)
    power = (biased + own.bits(own.rounder)).converted("bitcast", kind) - (own.rounder + own.bias)
    return power * math.log(2) + _log_of_ratio((near_one - 1) / (near_one + 1), own.log_terms)


def log1p(value: Number) -> Number:
    return _log_of_ratio(value / (2 + value), FORMATS[value.kind].log1p_terms)


def exp(value: Number) -> Number:
    kind, own = value.kind, FORMATS[value.kind]
    value = value.machine.clip(value, -own.widest_power, own.widest_power)
    biased = value * (1 / math.log(2)) + (own.rounder + own.bias)
    rest = value - (biased - (own.rounder + own.bias)) * math.log(2)
    series = _polynomial(rest, [1 / math.factorial(order) for order in range(own.exp_terms)])
    bits = biased.converted("bitcast", own.word) * 2**own.digits
    return series * bits.converted("bitcast", kind)


def _log_of_ratio(x: Number, terms: int) -> Number:
    """log((1 + x) / (1 - x))"""
    return x * _polynomial(x * x, [2 / (2 * order + 1) for order in range(terms)])


def _polynomial(value: Number, coefficients: list[float]) -> Number:
    total: Number = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * value + coefficient
    return total
