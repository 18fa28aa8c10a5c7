"""One pass over a piece of a record, to see which steps were observed, and which were high.

Each value gets a byte of flags, so that eight at a time can be packed or passed over.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from xevmiss.core.compilation import entry_point, inlined, instruction

OBSERVED, HIGH = 1, 2
EVERY_BYTE = 0x0101010101010101
# Multiplying by this gathers the lowest bit of each byte in the top byte, the first one highest.
GATHER = np.uint64(0x8040201008040201)


class Found(NamedTuple):
    cells: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@entry_point
def scan(
    series: np.ndarray,
    is_time_first: bool,
    sign: float,
    floor: np.ndarray,
    bits: np.ndarray,
    out: Found,
) -> int:
    """List the values that, times `sign`, reach their cell's floor, and return their number.

    Any for which there is no room are only counted. `bits` gets the observed flags of eight cells
    to a byte. It and `series` are on (time, cell) or on (cell, time).
    """
    factor, n = series.dtype.type(sign), 0
    words = np.zeros((series.shape[1] + 7) // 8, np.uint64)
    flags = words.view(np.uint8)
    for line in range(len(series)):
        values, packed = series[line], bits[line if is_time_first else line // 8]
        if is_time_first:
            for i in range(len(values)):
                flags[i] = _flags(factor * values[i], floor[i])
            for w in range(len(words)):
                packed[w] = (words[w] & np.uint64(OBSERVED * EVERY_BYTE)) * GATHER >> np.uint64(56)
        else:
            own_floor, bit = floor[line], np.uint8(128 >> line % 8)
            for i in range(len(values)):
                flags[i] = _flags(factor * values[i], own_floor)
                packed[i] |= bit if flags[i] else np.uint8(0)
        for w in range(len(words)):
            high = words[w] & np.uint64(HIGH * EVERY_BYTE)
            while high:
                i = 8 * w + int(np.int64(_trailing_zeros(high))) // 8
                if n < len(out.values):
                    out.cells[n], out.rows[n] = (i, line) if is_time_first else (line, i)
                    out.values[n] = factor * values[i]
                n, high = n + 1, high & (high - np.uint64(1))
    return n


@inlined
def _flags(value: Any, floor: Any) -> Any:
    is_observed = abs(value) < math.inf
    return np.uint8(OBSERVED * is_observed + HIGH * (is_observed & (value >= floor)))


@instruction
def _trailing_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], ir.Constant(ir.IntType(1), 0))

    return word(word), generate
