"""One pass over a piece of a record, to see which steps were observed, and which were high.

Each value gets a bit for either, so that a word's worth at a time can be passed over.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from xevmiss.blocks.kernels.vectors import WORD, flag_words
from xevmiss.core.compilation import entry_point, instruction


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
    to a byte, the first one lowest. It and `series` are on (time, cell) or on (cell, time).
    """
    factor, n = series.dtype.type(sign), 0
    length, n_whole = series.shape[1], series.shape[1] // WORD
    observed, high = np.zeros(n_whole + 1, np.uint64), np.zeros(n_whole + 1, np.uint64)
    observed_bytes = observed.view(np.uint8)
    # The last word of a line is filled up with NaN.
    rest, floors = np.full(WORD, np.nan, series.dtype), np.zeros(length + WORD, series.dtype)
    for i in range(length if is_time_first else 0):
        floors[i] = floor[i]
    stride = WORD if is_time_first else 0
    for line in range(len(series)):
        values, packed = series[line], bits[line if is_time_first else line // 8]
        for i in range(0 if is_time_first else WORD):
            floors[i] = floor[line]
        for w in range(n_whole):
            observed[w], high[w] = flag_words(values, WORD * w, factor, floors, stride * w)
        for i in range(length - WORD * n_whole):
            rest[i] = values[np.uint64(WORD * n_whole + i)]
        observed[-1], high[-1] = flag_words(rest, 0, factor, floors, stride * n_whole)
        if is_time_first:
            for i in range(len(packed)):
                packed[i] = observed_bytes[i]
        else:
            bit = np.uint8(1 << line % 8)
            for i in range(length):
                packed[i] |= bit if abs(values[i]) < math.inf else np.uint8(0)
        for w in range(len(high)):
            word = high[w]
            while word:
                i = WORD * w + int(np.int64(_trailing_zeros(word)))
                if n < len(out.values):
                    out.cells[n], out.rows[n] = (i, line) if is_time_first else (line, i)
                    out.values[n] = factor * values[i]
                n, word = n + 1, word & (word - np.uint64(1))
    return n


@instruction
def _trailing_zeros(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], ir.Constant(ir.IntType(1), 0))

    return word(word), generate
