"""A formula of `compiler.fusion` as one launch, which gives its results or their totals.

A kernel is made for the form of its arguments. That of each is a letter for where it is, and one
for its dtype.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from ...arrays import Array
from ...gpu.launching import (
    BLOCK,
    MAX_BLOCKS,
    MAX_SIZE,
    PARTIAL_BYTES,
    blocks_for,
    c_type,
    preamble,
    workspace,
)
from ...gpu.trials import tried
from ..plain import fusion as plain
from ..terms import recorded
from .source import statements

Formula = Callable[..., Any]

#: A number on the host; one on the card; an array laid out as the results are; any other array.
NUMBER, SINGLE, FLAT, STRIDED = "nsfg"
#: By the letter of the first argument's dtype, those of a real and of a complex number.
PRECISIONS = {"f": "fF", "F": "fF", "d": "dD", "D": "dD"}
_TYPES = {letter: np.dtype(letter).type for letter in PRECISIONS}

# A thread beyond the end does the last element again, so that no branch parts the loads.
RESULTS = """
extern "C" __global__ void {name}({parameters}, long long n) {{
  #pragma unroll
  for (int k = 0; k < EACH; k++) {{
    const unsigned i = min((blockIdx.x * EACH + k) * BLOCK + threadIdx.x, unsigned(n - 1));
    {body}
  }}
}}
"""
TOTALS = """
extern "C" __global__ void {name}({parameters}, Workspace* workspace, long long n) {{
  T values[{count}];
  #pragma unroll
  for (int c = 0; c < {count}; c++) values[c] = NONE;
  for (unsigned first = blockIdx.x * EACH * BLOCK; first < n; first += gridDim.x * EACH * BLOCK) {{
    #pragma unroll
    for (int k = 0; k < EACH; k++) {{
      const unsigned at = first + k * BLOCK + threadIdx.x, i = min(at, unsigned(n - 1));
      {body}
    }}
  }}
  if (const T* totals = over_grid(values, workspace))
    for (int c = threadIdx.x; c < {count}; c += BLOCK) out[c] = totals[c];
}}
"""


def apply(formula: Formula, arguments: tuple[Any, ...]) -> Any:
    first = arguments[0]
    if 0 < first.size <= MAX_SIZE:
        precision = PRECISIONS[first.dtype.char]
        forms, operands = _described(arguments, precision)
        if kernel := _results(formula, precision, forms):
            return kernel(operands, first.shape, first.size)
    return plain.apply(formula, arguments)


def total(
    kind: str, formula: Formula, arguments: tuple[Any, ...], out: Array, precision: str = ""
) -> bool:
    """Put the "sum", "max" or "min" of each of the formula's results in `out`, if a kernel can.

    A complex result gives two, and `precision` is that of the first argument by default.
    """
    first = arguments[0]
    if not 0 < first.size <= MAX_SIZE:
        return False
    precision = precision or PRECISIONS[first.dtype.char]
    forms, operands = _described(arguments, precision)
    if kernel := _totals(formula, precision, forms, kind, out.dtype.char):
        kernel(operands, out, first.size)
    return kernel is not None


def _described(arguments: Sequence[Any], precision: str) -> tuple[tuple[str, ...], list[Any]]:
    """Return the form of each argument, and the kernel's operands."""
    shape, forms, operands = arguments[0].shape, [], list(arguments)
    steps: list[int] = []
    for n, a in enumerate(arguments):
        if not isinstance(a, cupy.ndarray):
            letter = precision[isinstance(a, (complex, np.complexfloating))]
            form, operands[n] = NUMBER + letter, _TYPES[letter](a)
        elif a.shape == shape and a.flags.c_contiguous:
            form = FLAT + a.dtype.char
        elif a.size == 1:
            form = SINGLE + a.dtype.char
        else:
            own = _steps(a, shape)
            form, steps = f"{STRIDED}{a.dtype.char}{len(own)}", steps + own
        forms.append(form)
    if steps:
        operands += [n for n in shape if n > 1] + steps
    return tuple(forms), operands


def _steps(a: Array, shape: tuple[int, ...]) -> list[int]:
    """Return the strides of `a` under broadcasting, along the axes of `shape` that are not 1."""
    missing = len(shape) - a.ndim
    own = zip((1,) * missing + a.shape, (0,) * missing + a.strides, shape, strict=True)
    steps = []
    for size, stride, n in own:
        if size not in (1, n):
            raise ValueError(f"cannot broadcast the shape {a.shape} to {shape}")
        if n > 1:
            steps.append(stride if size > 1 else 0)
    return steps


class _Code:
    """A formula for arguments of some forms, as C."""

    def __init__(self, formula: Formula, precision: str, forms: tuple[str, ...]) -> None:
        self.formula, self._forms = formula, forms
        self.name = "fk_" + formula.__name__.strip("_")
        kinds = "".join("rc"[form[1] in "FD"] for form in forms)
        terms, result_kinds, self.several = recorded(formula, kinds)
        self.dtypes = [np.dtype(precision[kind == "c"]) for kind in result_kinds]
        self._ndim = max((int(form[2:]) for form in forms if form[0] == STRIDED), default=0)
        axes, strided = range(self._ndim), [n for n, f in enumerate(forms) if f[0] == STRIDED]
        self.parameters, lines = [], ["unsigned rest = i;"] * bool(strided)
        for a in reversed(axes):
            lines.append(f"const unsigned i{a} = rest{f' % unsigned(n{a})' * bool(a)};")
            lines.append(f"rest /= unsigned(n{a});" * bool(a))
        for n, form in enumerate(forms):
            place, letter = form[0], form[1]
            name, offset = c_type(np.dtype(letter)), "".join(f" + i{a} * s{n}_{a}" for a in axes)
            self.parameters.append(f"const {name}{'* __restrict__' * (place != NUMBER)} x{n}")
            value = {NUMBER: "x{}", SINGLE: "*x{}", FLAT: "x{}[i]"}.get(
                place, f"*(const {name}*)((const char*)x{{}}{offset})"
            )
            lines.append(f"const {name} a{n} = {value.format(n)};")
        self.parameters += [f"long long n{a}" for a in axes]
        self.parameters += [f"long long s{n}_{a}" for n in strided for a in axes]
        parts = {"r": ("",), "c": (".real", ".imag")}
        code, self.values = statements(terms, lambda n, part: f"T(a{n}{parts[kinds[n]][part]})")
        self.body = "\n".join([*lines, code])

    def example(
        self, rng: np.random.Generator, true: float = 0.5
    ) -> tuple[list[Any], tuple[int, ...], list[Any]]:
        """Return operands that fill a few blocks, their shape, and the twin's results.

        Flags have the share `true` set.
        """
        shape, on_host, on_card = (*[2] * (self._ndim - 1), 1100), [], []
        for form in self._forms:
            place, letter = form[0], form[1]
            size = (2, *shape) if place in (FLAT, STRIDED) else (2,)
            real, imag = rng.uniform(0.5, 3, size) * np.where(rng.random(size) < 0.2, -1, 1)
            real = real if place in (FLAT, STRIDED) and letter in "fFdD" else abs(real) - 0.4
            real = rng.random(size[1:]) < true if letter == "?" else real
            x = np.asarray(real + 1j * imag if letter in "FD" else real).astype(letter)
            on_host.append(x.astype(complex if letter in "FD" else float))
            on_card.append(x[()] if place == NUMBER else cupy.asarray(x))
        pairs = zip(on_card, self._forms, strict=True)
        steps = [step for x, form in pairs if form[0] == STRIDED for step in x.strides]
        found = self.formula(plain.Namespace(np.empty(0)), *on_host)
        expected = [np.broadcast_to(x, shape) for x in (found if self.several else [found])]
        return [*on_card, *shape[: self._ndim], *steps], shape, expected


class _Results:
    def __init__(self, formula: Formula, precision: str, forms: tuple[str, ...]) -> None:
        self._code = code = _Code(formula, precision, forms)
        parameters, lines, values = list(code.parameters), [code.body], iter(code.values)
        for n, dtype in enumerate(code.dtypes):
            parameters.append(f"{c_type(dtype)}* __restrict__ r{n}")
            parts = ", ".join(f"T({next(values)})" for _ in range(1 + (dtype.kind == "c")))
            lines.append(f"r{n}[i] = {c_type(dtype)}{{{parts}}};")
        source = RESULTS.format(
            name=code.name, parameters=", ".join(parameters), body="\n".join(lines)
        )
        self.kernels = [cupy.RawKernel(preamble(np.dtype(precision[0])) + source, code.name)]

    def __call__(self, operands: list[Any], shape: tuple[int, ...], size: int) -> Any:
        results = [cupy.ndarray(shape, dtype) for dtype in self._code.dtypes]
        self.kernels[0]((blocks_for(size),), (BLOCK,), (*operands, *results, size))
        return tuple(results) if self._code.several else results[0]

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        operands, shape, expected = self._code.example(rng)
        found = self(operands, shape, expected[0].size)
        yield from zip(found if self._code.several else [found], expected, strict=True)


class _Totals:
    def __init__(
        self, formula: Formula, precision: str, forms: tuple[str, ...], kind: str, letter: str
    ) -> None:
        self._code = code = _Code(formula, precision, forms)
        self._kind, self._dtype, count = kind, np.dtype(letter.lower()), len(code.values)
        self._has_flags = any(form[1] == "?" for form in forms)
        self._most = min(MAX_BLOCKS, PARTIAL_BYTES // (8 * count))
        lines = [
            f"values[{c}] = both(values[{c}], at < n ? T({value}) : NONE);"
            for c, value in enumerate(code.values)
        ]
        source = TOTALS.format(
            name=code.name,
            parameters=", ".join([*code.parameters, f"{c_type(self._dtype)}* out"]),
            count=count,
            body="\n".join([code.body, *lines]),
        )
        self.kernels = [cupy.RawKernel(preamble(np.dtype(precision[0]), kind) + source, code.name)]

    def __call__(self, operands: list[Any], out: Array, size: int) -> None:
        grid = (min(blocks_for(size), self._most),)
        self.kernels[0](grid, (BLOCK,), (*operands, out, workspace(), size))

    def trial(self, rng: np.random.Generator) -> Iterator[tuple[Array, np.ndarray]]:
        for true in (0.0, 0.5, 1.0) if self._has_flags else (0.5,):
            operands, _, results = self._code.example(rng, true)
            parts = [
                p for x in results for p in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))
            ]
            self(operands, out := cupy.empty(len(parts), self._dtype), parts[0].size)
            yield out, np.array([getattr(np, self._kind)(x) for x in parts]).astype(self._dtype)


_results, _totals = tried("formulas")(_Results), tried("totals")(_Totals)
