"""The few loops and instructions that are written in LLVM's own terms, for any processor.

Left to itself, LLVM spends longer on entering and leaving such short loops than on their values.
Each `@instruction` returns its signature and a function that generates its code.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from xevmiss.core.jit import instruction
from xevmiss.core.numba_compat import alloca_once_value, for_range_slice, voidptr_t

LANES = 8  # The values in a vector
WORD = 64  # The values whose flags fill one integer
CACHE_LINE = 64  # bytes
READ_AHEAD = 2048  # bytes


@instruction
def range_and_count(context: Any, values: Any, start: Any, stop: Any) -> Any:
    """The highest, lowest and number of the finite values from `start` to `stop`.

    The array is contiguous, and the bounds are `LANES` or more apart. With no such value, the
    highest is `-inf` and the lowest `inf`.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        array, first, end = given
        data = context.make_array(values)(context, builder, array).data
        floats = ir.VectorType(context.get_value_type(values.dtype), LANES)
        integers = ir.VectorType(ir.IntType(32), LANES)
        merges = partial(_better, builder, ">"), partial(_better, builder, "<"), builder.add
        totals = [
            alloca_once_value(builder, kind([value] * LANES))
            for kind, value in ((floats, -math.inf), (floats, math.inf), (integers, 0))
        ]

        def include(place: Any, is_new: Any) -> None:
            run = _infinity_to_nan(builder, _load(builder, data, place, floats))
            counted = builder.zext(builder.fcmp_ordered("ord", run, run), integers)
            news = run, run, builder.and_(counted, is_new)
            for total, merge, new in zip(totals, merges, news, strict=True):
                builder.store(merge(new, builder.load(total)), total)

        last = builder.sub(end, end.type(LANES))
        with for_range_slice(builder, first, last, end.type(LANES)) as (place, _):
            include(place, integers([1] * LANES))
        # The last run overlaps the one before, and what it repeats is not counted again.
        n_repeated = builder.and_(builder.sub(first, end), end.type(LANES - 1))
        edge = _broadcast(builder, builder.trunc(n_repeated, integers.element))
        is_new = builder.icmp_signed(">=", integers(list(range(LANES))), edge)
        include(last, builder.zext(is_new, integers))
        results = [
            _merge_lanes(builder, builder.load(total), merge)
            for total, merge in zip(totals, merges, strict=True)
        ]
        return context.make_tuple(builder, signature.return_type, results)

    result = types.Tuple((values.dtype, values.dtype, types.int32))
    return result(values, types.int64, types.int64), generate


@instruction
def flag_words(context: Any, values: Any, start: Any, factor: Any, floors: Any, first: Any) -> Any:
    """Two words of flags for the `WORD` values from `start` on: which are finite, and which high.

    A value is high if it is finite and, times the factor, reaches its floor. The floors are read
    from `first` on.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(values.dtype), WORD)
        run, floor = (
            _load(builder, context.make_array(array)(context, builder, own).data, place, kind)
            for array, own, place in ((values, given[0], given[1]), (floors, given[3], given[4]))
        )
        run = builder.fmul(_infinity_to_nan(builder, run), _broadcast(builder, given[2], WORD))
        flags = builder.fcmp_ordered("ord", run, run), builder.fcmp_ordered(">=", run, floor)
        words = [builder.bitcast(each, ir.IntType(WORD)) for each in flags]
        return context.make_tuple(builder, signature.return_type, words)

    result = types.UniTuple(types.uint64, 2)
    return result(values, types.int64, values.dtype, floors, types.int64), generate


@instruction
def sift_highest(context: Any, ranked: Any, values: Any, start: Any, stop: Any, step: Any) -> Any:
    """Insert a value into each column of `ranked`, which is on (rank, WORD) and in falling order.

    Those are the highest, place by place, of the words that begin at `range(start, stop, step)`.
    The least of each column is lost. There must be no NaN.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(values.dtype), WORD)
        table = context.make_array(ranked)(context, builder, given[0])
        data = context.make_array(values)(context, builder, given[1]).data
        carried, size = alloca_once_value(builder, kind([-math.inf] * WORD)), table.nitems

        def word_at(array: Any, place: Any) -> Any:
            return builder.bitcast(builder.gep(array, [place]), kind.as_pointer())

        with for_range_slice(builder, *given[2:]) as (place, _):
            word = builder.load(word_at(data, place), align=1)
            builder.store(_better(builder, ">", word, builder.load(carried)), carried)
        with for_range_slice(builder, size.type(0), size, size.type(WORD)) as (place, _):
            old, new = builder.load(word_at(table.data, place), align=1), builder.load(carried)
            builder.store(_better(builder, ">", new, old), word_at(table.data, place), align=1)
            builder.store(_better(builder, "<", new, old), carried)
        return context.get_dummy_value()

    return types.void(ranked, values, types.int64, types.int64, types.int64), generate


@instruction
def trailing_zeros(context: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], ir.Constant(ir.IntType(1), 0))

    return word(word), generate


@instruction
def count_bits(context: Any, word: Any) -> Any:
    """The number of bits that are set."""
    return word(word), lambda context, builder, signature, given: builder.ctpop(given[0])


def _better(builder: Any, sign: str, new: Any, old: Any) -> Any:
    return builder.select(builder.fcmp_ordered(sign, new, old), new, old)


def _infinity_to_nan(builder: Any, run: Any) -> Any:
    """Compute 0 x + x, which turns an infinity into NaN. That then fails every comparison."""
    zeros = builder.fmul(run, run.type([0.0] * run.type.count), flags=["contract"])
    return builder.fadd(run, zeros, flags=["contract"])


def _load(builder: Any, data: Any, place: Any, kind: Any) -> Any:
    """Load a vector, and prefetch what follows it. That is harmless beyond the array's end."""
    integer, pointer = ir.IntType(32), builder.gep(data, [place])
    start = builder.bitcast(pointer, voidptr_t)
    prefetch = builder.module.declare_intrinsic(
        "llvm.prefetch", [start.type], ir.FunctionType(ir.VoidType(), [start.type, *[integer] * 3])
    )
    n_bytes = kind.count * (4 if kind.element == ir.FloatType() else 8)
    for offset in range(READ_AHEAD, READ_AHEAD + n_bytes, CACHE_LINE):
        # The flags say: for reading, into every level of the cache, as data.
        builder.call(prefetch, [builder.gep(start, [integer(offset)]), *map(integer, (0, 3, 1))])
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)


def _broadcast(builder: Any, value: Any, n: int = LANES) -> Any:
    vector = ir.VectorType(value.type, n)(None)
    return _shuffle(builder, builder.insert_element(vector, value, ir.IntType(32)(0)), [0] * n)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _merge_lanes(builder: Any, vector: Any, merge: Any) -> Any:
    """Reduce a vector to one value, by merging its halves again and again."""
    while (half := vector.type.count // 2) > 0:
        halves = (_shuffle(builder, vector, list(range(k, k + half))) for k in (0, half))
        vector = merge(*halves)
    return builder.extract_element(vector, ir.IntType(32)(0))


# What `core/interpreter.py` runs in place of these instructions


def _range_and_count(values: np.ndarray, start: int, stop: int) -> tuple[Any, Any, int]:
    run = values[start:stop]
    finite = run[np.isfinite(run)]
    return finite.max(initial=-np.inf), finite.min(initial=np.inf), len(finite)


def _flag_words(values: Any, start: int, factor: float, floors: Any, first: int) -> np.ndarray:
    run = values[start : start + WORD] * factor
    is_finite = np.isfinite(run)
    flags = [is_finite, is_finite & (run >= floors[first : first + WORD])]
    return np.packbits(flags, bitorder="little").view("<u8")


def _sift_highest(ranked: np.ndarray, values: np.ndarray, start: int, stop: int, step: int) -> None:
    highest = np.max([values[k : k + WORD] for k in range(start, stop, step)], axis=0)
    ranked[:] = np.sort(np.vstack([ranked, highest]), axis=0)[:0:-1]


range_and_count.in_python = _range_and_count
flag_words.in_python = _flag_words
sift_highest.in_python = _sift_highest
trailing_zeros.in_python = lambda word: (int(word) & -int(word)).bit_length() - 1
count_bits.in_python = lambda word: int(word).bit_count()
