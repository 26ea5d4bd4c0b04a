"""Products of small matrices inside kernels, as unrolled vector instructions.

A loop over three or six numbers spends its time on looping, and BLAS on its call. Each product takes
`(target, i, left, j, right, k)`: three contiguous stacks of matrices, and which matrix of each. All leading
axes count as one. The matrices have 3 or 6 rows, and nothing checks their shapes or the indices.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Index = int | np.integer

_SIZES = (3, 6)
# Six rows of this many columns fill the registers of AVX2. LLVM splits or joins them for other processors.
_LANES = 8
_CACHE_LINE = 64
TILE = 12
"""A whole number of blocks of either size. Four rows of it fill the registers too."""
_FUSED = ('contract',)


def aligned_empty(*shape: int) -> np.ndarray:
    """numpy's own start at any 16 bytes, so that vectors straddle cache lines."""
    spare = np.empty(math.prod(shape) + _CACHE_LINE // 8)
    first = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[first : first + math.prod(shape)].reshape(shape)


def _whole(number: int) -> ir.Constant:
    return cgutils.intp_t(number)


class _Matrix:
    """Emits the loads and stores of one matrix of a stack."""

    def __init__(self, builder: ir.IRBuilder, stack: Any, index: ir.Value) -> None:
        self._builder = builder
        self.height, self.width = cgutils.unpack_tuple(builder, stack.shape)[-2:]
        self._start = builder.gep(stack.data, [builder.mul(index, builder.mul(self.height, self.width))])

    def _address(self, stride: ir.Value, row: int, column: ir.Value, lanes: int) -> ir.Value:
        builder = self._builder
        first = builder.gep(self._start, [builder.add(builder.mul(stride, _whole(row)), column)])
        return builder.bitcast(first, ir.VectorType(ir.DoubleType(), lanes).as_pointer())

    def load(self, stride: ir.Value, row: int, column: ir.Value, lanes: int) -> ir.Value:
        return self._builder.load(self._address(stride, row, column, lanes), align=8)

    def store(self, stride: ir.Value, row: int, column: ir.Value, values: ir.Value) -> None:
        self._builder.store(values, self._address(stride, row, column, values.type.count), align=8)


def _picked(builder: ir.IRBuilder, values: ir.Value, lanes: Sequence[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(values, values, mask)


def _emit_product(
    builder: ir.IRBuilder, size: int, *matrices: _Matrix, keep: bool, negated: bool, transposed: bool
) -> None:
    """Stores come last, so `right` may be the target."""
    target, left, right = matrices

    def columns(stride: ir.Value, first: ir.Value, lanes: int) -> None:
        zero = ir.Constant(ir.VectorType(ir.DoubleType(), lanes), [0.0] * lanes)
        sums = [target.load(stride, a, first, lanes) if keep else zero for a in range(size)]
        combine = builder.fsub if negated else builder.fadd
        for b in range(size):
            row = right.load(stride, b, first, lanes)
            for a in range(size):
                down, across = (b, a) if transposed else (a, b)
                factor = _picked(builder, left.load(_whole(size), down, _whole(across), 1), [0] * lanes)
                term = builder.fmul(factor, row, flags=_FUSED)
                sums[a] = combine(sums[a], term, flags=_FUSED)
        for a in range(size):
            target.store(stride, a, first, sums[a])

    with builder.if_else(builder.icmp_signed('==', right.width, _whole(size))) as (square, other):
        with square:
            columns(_whole(size), _whole(0), size)
        with other:
            wide = builder.and_(right.width, _whole(-_LANES))
            for start, stop, lanes in ((_whole(0), wide, _LANES), (wide, right.width, 1)):
                with cgutils.for_range_slice(builder, start, stop, _whole(lanes)) as (first, _):
                    columns(right.width, first, lanes)


def _emit_row_products(builder: ir.IRBuilder, size: int, *matrices: _Matrix, width: int) -> None:
    target, left, right = matrices
    for a in range(size):
        row = left.load(_whole(width), a, _whole(0), width)
        with cgutils.for_range(builder, _whole(size)) as loop:
            other = right.load(_whole(0), 0, builder.mul(loop.index, _whole(width)), width)
            total = None
            for first in range(0, width, 4):
                lanes = range(first, first + 4)
                term = builder.fmul(
                    _picked(builder, row, lanes), _picked(builder, other, lanes), flags=_FUSED
                )
                total = term if total is None else builder.fadd(total, term, flags=_FUSED)
            for low, high in (([0, 1], [2, 3]), ([0], [1])):
                total = builder.fadd(_picked(builder, total, low), _picked(builder, total, high))
            target.store(_whole(size), a, loop.index, total)


def _emit_tile_product(builder: ir.IRBuilder, _: int, *matrices: _Matrix) -> None:
    target, left, right = matrices
    width, zero = _whole(TILE), ir.Constant(ir.VectorType(ir.DoubleType(), 4), [0.0] * 4)
    firsts = [_whole(first) for first in range(0, TILE, 4)]
    with cgutils.for_range_slice(builder, _whole(0), width, _whole(4)) as (top, _):
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in firsts] for _ in range(4)]
        with cgutils.for_range(builder, left.height) as loop:
            start = builder.mul(loop.index, width)
            row = [right.load(width, 0, builder.add(start, first), 4) for first in firsts]
            for a, totals in enumerate(sums):
                factor = _picked(builder, left.load(_whole(1), a, builder.add(start, top), 1), [0] * 4)
                for total, part in zip(totals, row, strict=True):
                    term = builder.fmul(factor, part, flags=_FUSED)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        for a, totals in enumerate(sums):
            for total, first in zip(totals, firsts, strict=True):
                target.store(width, a, builder.add(builder.mul(top, width), first), builder.load(total))


def _operation(emit: Callable[..., None], sizes: tuple[int, ...] = _SIZES) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        stacks = (context.make_array(signature.args[k])(context, builder, values[k]) for k in (0, 2, 4))
        matrices = [_Matrix(builder, *each) for each in zip(stacks, values[1::2], strict=True)]
        for size in sizes:
            with builder.if_then(builder.icmp_signed('==', matrices[0].height, _whole(size))):
                emit(builder, size, *matrices)
        return context.get_dummy_value()

    def block_product(context: Any, target: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
        if all(each.layout == 'C' and each.dtype == types.float64 for each in (target, left, right)):
            return types.void(target, types.intp, left, types.intp, right, types.intp), generate
        return None

    return intrinsic(block_product)


def _product(keep: bool = False, negated: bool = False, transposed: bool = False) -> Any:
    return _operation(partial(_emit_product, keep=keep, negated=negated, transposed=transposed))


# target = left @ right, or += or -=, where `left` is square and may be transposed.
multiply = _product()
multiply_negated = _product(negated=True)
multiply_transposed = _product(transposed=True)
add = _product(keep=True)
add_transposed = _product(keep=True, transposed=True)
subtract = _product(keep=True, negated=True)
subtract_transposed = _product(keep=True, negated=True, transposed=True)
# target = left.T @ right, where all have `TILE` columns, and those two any number of rows.
multiply_tiles = _operation(_emit_tile_product, (TILE,))


def row_products(width: int) -> Any:
    """The function for target = left @ right.T, where both have `width` columns, a multiple of 4."""
    return _operation(partial(_emit_row_products, width=width))


def signs(width: int) -> Any:
    """The function of (target, k, row, bits, size) that fills a row of `width` with ±size, by the bits."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        stack, k, row, bits, size = values
        target = _Matrix(builder, context.make_array(signature.args[0])(context, builder, stack), k)
        words = ir.VectorType(ir.IntType(64), width)
        bits, size = (
            _picked(builder, builder.bitcast(each, ir.VectorType(words.element, 1)), [0] * width)
            for each in (bits, size)
        )
        flips = builder.and_(builder.shl(bits, words(list(range(width)))), words([-(2**63)] * width))
        signed = builder.bitcast(builder.xor(size, flips), ir.VectorType(ir.DoubleType(), width))
        target.store(_whole(0), 0, builder.mul(row, _whole(width)), signed)
        return context.get_dummy_value()

    def write_signs(context: Any, target: Any, k: Any, row: Any, bits: Any, size: Any) -> Any:
        return types.void(target, types.intp, types.intp, types.uint64, types.float64), generate

    return intrinsic(write_signs)
