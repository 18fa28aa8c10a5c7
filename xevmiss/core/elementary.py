"""Branch-free `exp`, `log`, `max` and `min`: LLVM vectorises these, and not the usual ones.

`exp` and `log` split their argument into a power of two and a small remainder, and evaluate a
polynomial in the remainder. The power of two is read from the number's bits, or written to them.
"""

import math
from typing import Any

import numpy as np
from llvmlite.ir import FunctionType
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import DTypeLike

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


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two lines."""
    n = math.prod(shape) if isinstance(shape, tuple) else shape
    raw = np.zeros(n * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.frombuffer(raw, dtype, n, -raw.ctypes.data % 64).reshape(shape)


# Single precision, of which a vector holds twice as many. Numba widens any sum or product that has
# a double in it, and so every constant here is a single too.

single: Any = np.float32
SINGLE_ROUNDER = single(1.5 * 2.0**23 + 127)  # It also adds the bias of a single's exponent.
SINGLE_ONE_BITS = single(1.0).view(np.int32)
SINGLE_ROOT_HALF_BITS = single(math.sqrt(0.5)).view(np.int32)
SINGLE_EXPM1_SERIES = tuple(
    map(single, _economise([1 / math.factorial(k) for k in range(1, 16)], (-0.347, 0.347), 5))
)
SINGLE_ATANH_SERIES = tuple(
    map(single, _economise([2 / (2 * k + 1) for k in range(13)], (0.0, 0.02944), 3))
)


@inlined
def single_expm1(x: float) -> float:
    """e^x - 1, with x held between -87 and 88. NaN counts as 88."""
    x = choose(x < single(88.0), x, single(88.0))
    x = choose(x > single(-87.0), x, single(-87.0))
    rounded = x * single(1 / math.log(2)) + SINGLE_ROUNDER
    rest = x - (rounded - SINGLE_ROUNDER) * single(math.log(2))
    two_to_k = np.int32(single(rounded).view(np.int32) << 23).view(single)
    return rest * _horner(rest, SINGLE_EXPM1_SERIES) * two_to_k + (two_to_k - single(1.0))


@inlined
def single_log1p(u: float) -> float:
    """log(1 + u), from k and f in 1 + u = 2^k (1 + f). The exponent's bits hold k times 2^23."""
    bits = single(single(1.0) + u).view(np.int32)
    exponent = np.int32((bits - SINGLE_ROOT_HALF_BITS) & -(2**23))
    over_two_to_k = np.int32(SINGLE_ONE_BITS - exponent).view(single)
    f = u * over_two_to_k + (over_two_to_k - single(1.0))
    s = f / (single(2.0) + f)
    return single(exponent) * single(math.log(2) / 2**23) + s * _horner(s * s, SINGLE_ATANH_SERIES)


@inlined
def _horner(x: float, coefficients: tuple[float, ...]) -> float:
    """As `polynomial`, but with fewer operations, which matters more if there are few terms."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
