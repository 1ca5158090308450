"""A formula of `compiler.fusion` as one launch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ...arrays import is_complex
from ..terms import recorded
from .source import real_type, statements


def apply(formula: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    real = np.finfo(arguments[0].dtype).dtype
    kinds = "".join(
        "rc"[is_complex(a) if hasattr(a, "dtype") else isinstance(a, complex)] for a in arguments
    )
    dtypes = _dtypes(real)
    operands = (
        a.astype(dtypes[kind], copy=False) if isinstance(a, cupy.ndarray) else dtypes[kind].type(a)
        for a, kind in zip(arguments, kinds, strict=True)
    )
    kernel, several = _kernel(formula, real, kinds)
    results = kernel(*operands)
    return (results,) if several and not isinstance(results, tuple) else results


def _dtypes(real: np.dtype[Any]) -> dict[str, np.dtype[Any]]:
    return {"r": real, "c": np.result_type(real, np.complex64)}


@functools.cache
def _kernel(
    formula: Callable[..., Any], real: np.dtype[Any], kinds: str
) -> tuple[cupy.ElementwiseKernel, bool]:
    terms, result_kinds, several = recorded(formula, kinds)
    parts = {"r": ("",), "c": (".real()", ".imag()")}
    code, names = statements(terms, lambda n, part: f"a{n}{parts[kinds[n]][part]}")
    for n, kind in enumerate(result_kinds):
        value = ", ".join(names.pop(0) for _ in parts[kind])
        code += f"\nr{n} = {'complex<T>' * (kind == 'c')}({value});"
    kernel = cupy.ElementwiseKernel(
        ", ".join(f"{_dtypes(real)[kind]} a{n}" for n, kind in enumerate(kinds)),
        ", ".join(f"{_dtypes(real)[kind]} r{n}" for n, kind in enumerate(result_kinds)),
        f"typedef {real_type(real)} T;\n{code}",
        "fk_" + formula.__name__.strip("_"),
    )
    return kernel, several
