"""Views inside compiled loops, which Numba cannot make or return without its runtime."""

import operator
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def member(context: Any, batch: Any, index: Any) -> Any:
    """The same record, with ``array[index]`` for each of its arrays."""
    kinds = [array.copy(ndim=array.ndim - 1) for array in batch]
    record = numba.types.BaseTuple.from_types(kinds, batch.instance_class)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            context.get_function(operator.getitem, kind(array, index))(
                builder, (builder.extract_value(values[0], k), values[1])
            )
            for k, (kind, array) in enumerate(zip(kinds, batch, strict=True))
        ]
        return context.make_tuple(builder, record, parts)

    return record(batch, index), emit


@intrinsic
def unpacked(context: Any, kind: Any, numbers: Any) -> Any:
    """``kind(*numbers)``."""
    count = len(kind.instance_class._fields)
    record = numba.types.NamedUniTuple(numbers.dtype, count, kind.instance_class)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.make_array(numbers)(context, builder, values[1]).data
        parts = [builder.load(cgutils.gep(builder, start, k)) for k in range(count)]
        return context.make_tuple(builder, record, parts)

    return record(kind, numbers), emit


@intrinsic
def pack(context: Any, numbers: Any, record: Any) -> Any:
    """``numbers[:] = record``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = context.make_array(numbers)(context, builder, values[0]).data
        for k, kind in enumerate(record):
            part = context.cast(builder, builder.extract_value(values[1], k), kind, numbers.dtype)
            builder.store(part, cgutils.gep(builder, start, k))

    return numba.void(numbers, record), emit


@intrinsic
def flat(context: Any, matrix: Any, first: Any, last: Any) -> Any:
    """``matrix[first:last].ravel()``, which a loop runs through faster than through short rows."""
    vector = matrix.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, view = (
            context.make_array(matrix)(context, builder, values[0]),
            context.make_array(vector)(context, builder),
        )
        width = builder.extract_value(whole.shape, 1)
        start = builder.gep(whole.data, [builder.mul(values[1], width)])
        length = builder.mul(builder.sub(values[2], values[1]), width)
        context.populate_array(
            view,
            data=start,
            shape=[length],
            strides=[whole.itemsize],
            itemsize=whole.itemsize,
            meminfo=None,
        )
        return view._getvalue()

    return vector(matrix, numba.intp, numba.intp), emit
