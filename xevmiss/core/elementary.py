"""Branch-free `exp`, `log`, `max` and `min`: LLVM vectorises these, and not the usual ones.

`exp` and `log` split their argument into a power of two and a small remainder, and evaluate a
polynomial in the remainder. The power of two is read from the number's bits, or written to them.
"""

import math
from typing import Any

import numpy as np
from llvmlite.ir import FunctionType
from numpy.polynomial import Chebyshev, Polynomial

from xevmiss.core.jit import inlined, instruction

# log 2 in two parts; the first has enough trailing zeros that its multiples are exact.
LN2_HIGH = 0.6931471803691238
LN2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _economise(series: list[float], domain: tuple[float, float], n: int) -> tuple[float, ...]:
    """The n coefficients that best stand in for a longer power series, by way of Chebyshev's."""
    tail = Polynomial([0.0] * n + series[n:]).convert(domain, Chebyshev).truncate(n)
    return tuple((np.add(series[:n], tail.convert(kind=Polynomial).coef)).tolist()[::-1])


EXP_SERIES = _economise([1 / math.factorial(k) for k in range(2, 16)], (-0.347, 0.347), 10)
ATANH_SERIES = _economise([2 / (2 * k + 1) for k in range(1, 13)], (0.0, 0.02944), 7)


@inlined
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Highest power first. Odd and even terms are summed apart, so that they run in parallel."""
    odd, even = coefficients[:2]
    for coefficient in coefficients[2:]:
        odd, even = even, odd * (x * x) + coefficient
    return odd * x + even


@inlined
def exp(x: float) -> float:
    """e^x, with x held between -708 and 709 so that the result is a normal number."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    rounded = x * (1 / math.log(2)) + ROUNDER
    k = rounded - ROUNDER
    rest = (x - k * LN2_HIGH) - k * LN2_LOW
    two_to_k = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return (1.0 + (rest + rest * rest * polynomial(rest, EXP_SERIES))) * two_to_k


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    k, f = _exponent_and_fraction(x)
    return _log_of_parts(k, f)


@inlined
def log1p(u: float) -> float:
    """log(1 + u). Near 0, where the addition rounds away digits that matter, u is used as it is."""
    k, f = _exponent_and_fraction(1.0 + u)
    return _log_of_parts(k, u if k == 0.0 else f)


@inlined
def _exponent_and_fraction(x: float) -> tuple[float, float]:
    """k and f in x = 2^k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2)."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - ROOT_HALF_BITS) >> 52
    k = np.int64(exponent + ROUNDER_BITS).view(np.float64) - ROUNDER
    return k, np.int64(bits - (exponent << 52)).view(np.float64) - 1.0


@inlined
def _log_of_parts(k: float, f: float) -> float:
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s), and 2s = f - sf
    return k * math.log(2) + (f - s * (f - s * s * polynomial(s * s, ATANH_SERIES)))


def _max_or_min(name: str) -> Any:
    """max or min of two numbers that are not NaN, a promise that lets LLVM vectorise them."""

    def typer(context: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, pair: Any) -> Any:
            kind = pair[0].type
            function = builder.module.declare_intrinsic(
                name, [kind], FunctionType(kind, [kind] * 2)
            )
            return builder.call(function, pair, fastmath=("nnan", "nsz"))

        return first(first, second), generate

    return instruction(typer)


larger = _max_or_min("llvm.maxnum")
smaller = _max_or_min("llvm.minnum")


@instruction
def choose(context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A conditional expression with no branch. A branch hides a running maximum from LLVM."""
    signature = if_true(condition, if_true, if_true)
    return signature, lambda context, builder, signature, given: builder.select(*given)


# What `core/interpreter.py` runs in place of these instructions.
larger.in_python = max
smaller.in_python = min
choose.in_python = lambda condition, if_true, if_false: if_true if condition else if_false


def aligned_zeros(n: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two lines."""
    raw = np.zeros(n * dtype.itemsize + 64, np.uint8)
    return np.frombuffer(raw, dtype, n, -raw.ctypes.data % 64)
