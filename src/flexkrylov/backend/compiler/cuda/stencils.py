"""A stencil in one launch, with its stages in shared memory.

Where a tile that fits there would be mostly halo, as in a volume, each stage is a launch instead.
Indices have 32 bits where they fit, which a GPU is much faster at. An axis before those of the
recipe holds frames, one for each row of the launch's grid.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from ...arrays import Array, Scalar
from ...gpu.launching import c_type
from ...gpu.trials import tried
from ..plain import stencils as plain
from ..stages import Offset, Recipe, Stage, program_of
from .source import statements

SHARED_BYTES, THREADS = 48 << 10, 256
#: The least share of a tile in shared memory that must be more than halo.
MIN_USEFUL = 0.3

HEAD = """
typedef {real} T;
typedef {index} I;
__device__ int wrap(int i, int n) {{
  while (i < 0) i += n;
  while (i >= n) i -= n;
  return i;
}}
extern "C" __global__ void fk_{name}({parameters}) {{
"""


def apply(recipe: Recipe, inputs: Sequence[Array], numbers: Sequence[Scalar]) -> Array:
    x, on_device = inputs[0], tuple(isinstance(number, cupy.ndarray) for number in numbers)
    if stencil := _stencil(recipe, x.dtype, on_device, x.size < 2**31 - THREADS):
        return stencil(inputs, numbers)
    if x.ndim == recipe.ndim:
        return plain.apply(recipe, inputs, numbers)
    return cupy.stack([plain.apply(recipe, frame, numbers) for frame in zip(*inputs, strict=True)])


class _Stencil:
    def __init__(
        self, recipe: Recipe, dtype: np.dtype[Any], on_device: tuple[bool, ...], small: bool
    ) -> None:
        self._recipe, self._dtype, self._on_device = recipe, dtype, on_device
        self._program, self._tile = program_of(recipe), _tile(recipe, dtype.itemsize)
        form, stages = (recipe, dtype, on_device, small), range(len(self._program.stages))
        self.kernels = [_whole(*form)] if self._tile else [_one_stage(*form, n) for n in stages]

    def __call__(self, inputs: Sequence[Array], numbers: Sequence[Scalar]) -> Array:
        x, program, number = inputs[0], self._program, self._dtype.type
        arrays = [cupy.ascontiguousarray(y, x.dtype) for y in inputs]
        sides, size, blocks = _sizes(x.shape[-self._recipe.ndim :], self._tile)
        rest = [*sides, *[n if isinstance(n, cupy.ndarray) else number(n) for n in numbers]]
        if self._tile:
            out = cupy.ndarray(x.shape, x.dtype)
            self.kernels[0]((blocks, x.size // size), (THREADS,), (*arrays, out, *rest))
            return out
        held = {program.buffers[value]: array for value, array in enumerate(arrays)}
        for kernel, stage in zip(self.kernels, program.stages, strict=True):
            read = [held[program.buffers[value]] for value in _sources(stage)]
            written = [cupy.ndarray(x.shape, x.dtype) for _ in stage.values]
            kernel((blocks, x.size // size), (THREADS,), (*read, *written, *rest))
            held.update(zip((program.buffers[v] for v in stage.values), written, strict=True))
        return written[0]

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        recipe, shape = self._recipe, [n + 3 for n in self._tile or (3,) * self._recipe.ndim]
        inputs = rng.uniform(0.5, 1.5, (recipe.inputs, 2, *shape)).astype(self._dtype)
        numbers = rng.uniform(0.05, 0.15, recipe.numbers).astype(self._dtype).tolist()
        pairs = zip(numbers, self._on_device, strict=True)
        given = [cupy.asarray(n, self._dtype) if there else n for n, there in pairs]
        found = self(list(cupy.asarray(inputs)), given)
        yield found[1], plain.apply(recipe, list(inputs[:, 1].astype(float)), numbers)


_stencil = tried("stencils")(_Stencil)


@functools.lru_cache
def _sizes(shape: Offset, tile: Offset | None) -> tuple[list[np.int32], int, int]:
    """Return the sides of a frame for a kernel, its size, and the number of its blocks."""
    size = math.prod(shape)
    parts = zip(shape, tile, strict=True) if tile else [(size, THREADS)]
    return list(map(np.int32, shape)), size, math.prod(-(-n // t) for n, t in parts)


def _sources(stage: Stage) -> list[int]:
    return sorted({value for value, _ in stage.reads})


@functools.cache
def _tile(recipe: Recipe, itemsize: int) -> Offset | None:
    """Return the tile that wastes the least on its halo, or None if each wastes too much."""
    program = program_of(recipe)
    halo, room = program.halo.sum(axis=0), SHARED_BYTES // itemsize // (max(program.buffers) + 1)
    sides = [range(2, 34, 2)] * (recipe.ndim - 1) + [(16, 24, 32, 48, 64, 256)]
    sizes = {tile: np.prod(halo + tile) for tile in itertools.product(*sides)}
    useful = {tile: math.prod(tile) / size for tile, size in sizes.items() if size <= room}
    return (
        max(useful, key=useful.__getitem__)
        if max(useful.values(), default=0) >= MIN_USEFUL
        else None
    )


def _compiled(
    recipe: Recipe, dtype: np.dtype[Any], on_device: tuple[bool, ...], small: bool,
    read: Sequence[int], written: Sequence[int], body: list[str],
) -> cupy.RawKernel:  # fmt: skip
    name = recipe.function.__name__.strip("_")
    parameters = [f"const T* __restrict__ x{value}" for value in read]
    parameters += [f"T* __restrict__ x{value}" for value in written]
    parameters += [f"int n{axis}" for axis in range(recipe.ndim)]
    parameters += [f"const T{'*' * there} p{n}" for n, there in enumerate(on_device)]
    head = HEAD.format(
        real=c_type(dtype),
        index="int" if small else "long long",
        name=name,
        parameters=", ".join(parameters),
    )
    size = " * ".join(f"n{axis}" for axis in range(recipe.ndim))
    frame = [f"x{value} += (I)blockIdx.y * {size};" for value in (*read, *written)]
    return cupy.RawKernel(head + "\n".join([*frame, *body, "}"]), f"fk_{name}")


def _unravel(index: str, name: str, sides: Sequence[object], kind: str = "int") -> str:
    """Return code that sets `name`0, `name`1, ... to the place of `index` within `sides`."""
    steps = (
        f"const int {name}{a} = {name} % {sides[a]}; {name} /= {sides[a]};"
        for a in range(len(sides))[::-1]
    )
    return f"{kind} {name} = {index}; {' '.join(steps)}"


def _ravel(places: Sequence[str]) -> str:
    index = f"(I){places[0]}"
    for axis, place in enumerate(places[1:], 1):
        index = f"({index} * n{axis} + {place})"
    return index


def _one_stage(
    recipe: Recipe, dtype: np.dtype[Any], on_device: tuple[bool, ...], small: bool, number: int
) -> cupy.RawKernel:
    stage, sides = program_of(recipe).stages[number], [f"n{axis}" for axis in range(recipe.ndim)]
    # Numbered afresh, so that stages which differ only in their values share compiled code.
    local = {value: n for n, value in enumerate([*_sources(stage), *stage.values])}

    def leaf(value: int, offset: Offset | None) -> str:
        if offset is None:
            return f"{'*' * on_device[value]}p{value}"
        places = [
            f"wrap(i{a} + {step}, n{a})" if step else f"i{a}" for a, step in enumerate(offset)
        ]
        return f"x{local[value]}[{_ravel(places)}]"

    code, names = statements(stage.terms, leaf)
    body = [
        "const I at = (I)blockIdx.x * blockDim.x + threadIdx.x;",
        f"if (at >= (I){' * '.join(sides)}) return;",
        _unravel("at", "i", sides, "I"),
        code,
        *(
            f"x{local[value]}[at] = {name};"
            for value, name in zip(stage.values, names, strict=True)
        ),
    ]
    count = len(_sources(stage))
    return _compiled(recipe, dtype, on_device, small, range(count), range(count, len(local)), body)


def _whole(
    recipe: Recipe, dtype: np.dtype[Any], on_device: tuple[bool, ...], small: bool
) -> cupy.RawKernel:
    program, tile, axes = (
        program_of(recipe),
        np.array(_tile(recipe, dtype.itemsize)),
        range(recipe.ndim),
    )
    sides, result = tile + program.halo.sum(axis=0), len(program.buffers) - 1
    strides = [math.prod(sides[axis + 1 :]) for axis in axes]

    def over(value: int) -> str:
        """Open a loop where `value` is needed: `at` in a buffer, g0, g1, ... in the array."""
        before, box = program.reach[value, 0], tile + program.reach[value].sum(axis=0)
        at = " + ".join(f"(i{a} + {program.halo[0, a] - before[a]}) * {strides[a]}" for a in axes)
        places = ", ".join(f"g{a} = b{a} * {tile[a]} + i{a} - {before[a]}" for a in axes)
        loop = f"for (int k = threadIdx.x; k < {box.prod()}; k += {THREADS})"
        return f"{loop} {{ {_unravel('k', 'i', box)} const int at = {at}, {places};"

    def leaf(value: int, offset: Offset | None) -> str:
        if offset is None:
            return f"{'*' * on_device[value]}p{value}"
        return f"s[{program.buffers[value]}][at + {np.dot(offset, strides)}]"

    body = [
        f"__shared__ T s[{max(program.buffers) + 1}][{sides.prod()}];",
        _unravel("blockIdx.x", "b", [f"((n{a} + {tile[a] - 1}) / {tile[a]})" for a in axes]),
    ]
    wrapped = _ravel([f"wrap(g{a}, n{a})" for a in axes])
    body += [
        f"{over(value)} s[{value}][at] = x{value}[{wrapped}]; }}" for value in range(recipe.inputs)
    ]
    for stage in program.stages:
        code, names = statements(stage.terms, leaf)
        stores = [
            f"s[{program.buffers[v]}][at] = {name};"
            for v, name in zip(stage.values, names, strict=True)
        ]
        if stage.values == [result]:
            inside = " && ".join(f"g{a} < n{a}" for a in axes)
            stores = [f"if ({inside}) x{result}[{_ravel([f'g{a}' for a in axes])}] = {names[0]};"]
        body += ["__syncthreads();", over(stage.values[0]), code, *stores, "}"]
    return _compiled(recipe, dtype, on_device, small, range(recipe.inputs), [result], body)
