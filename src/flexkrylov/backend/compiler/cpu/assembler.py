"""Vector code for this CPU, from Python expressions, through LLVM.

A kernel is emitted with its loops already in vectors, so that LLVM has only to pick instructions.
That takes some ten milliseconds, and less once it is in the cache.
"""

from __future__ import annotations

import ctypes
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import jit

#: The width of AVX. LLVM splits a vector for a CPU with narrower registers.
VECTOR_BYTES = 32
INTEGER = "i64"


def _binary(floating: str, whole: str, *, swapped: bool = False) -> Callable[..., Value]:
    def emit(self: Value, other: Any) -> Value:
        x, y = self.code.matched(*((other, self) if swapped else (self, other)))
        operation = whole if x.type == INTEGER else floating
        kind = x.type
        if "cmp" in operation:
            kind = "i1" if kind == INTEGER else f"<{x.lanes} x i1>"
        return self.code.emit(kind, f"{operation} {x}, {y.name}")

    return emit


class Value:
    """A whole number, which may be an address, or a vector."""

    def __init__(self, code: Assembler, kind: str, name: str) -> None:
        self.code, self.type, self.name = code, kind, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def lanes(self) -> int:
        return int(self.type[1:].partition(" ")[0])

    __add__ = __radd__ = _binary("fadd contract", "add")
    __mul__ = __rmul__ = _binary("fmul contract", "mul")
    __sub__, __rsub__ = (_binary("fsub contract", "sub", swapped=s) for s in (False, True))
    __truediv__, __rtruediv__ = (_binary("fdiv", "sdiv", swapped=s) for s in (False, True))
    __lt__, __gt__ = _binary("fcmp olt", "icmp slt"), _binary("fcmp ogt", "icmp sgt")
    __mod__, __and__ = _binary("frem", "srem"), _binary("and", "and")

    def __neg__(self) -> Value:
        return self.code.emit(self.type, f"fneg {self}")

    def __abs__(self) -> Value:
        return self.code.intrinsic("fabs", self)


class Assembler:
    """Writes one function of two addresses: `arguments`, of whole numbers, and `second`.

    It also serves as the namespace `m` of a formula.
    """

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype, self.itemsize = dtype, dtype.itemsize
        self.lanes = VECTOR_BYTES // dtype.itemsize
        self._real = "float" if dtype.itemsize == 4 else "double"
        self._lines: list[str] = []
        self._declarations: set[str] = set()
        self._block, self._count = "entry", itertools.count()
        self.second = Value(self, INTEGER, "%second")

    def emit(self, kind: str, instruction: str) -> Value:
        value = Value(self, kind, f"%v{next(self._count)}")
        self._lines.append(f"{value.name} = {instruction}")
        return value

    def constant(self, number: float, lanes: int) -> Value:
        bits = struct.pack(">d", float(self.dtype.type(number))).hex()
        elements = ", ".join([f"{self._real} 0x{bits}"] * lanes)
        return Value(self, f"<{lanes} x {self._real}>", f"<{elements}>")

    def matched(self, *operands: Any) -> list[Value]:
        """Return values and Python numbers as values of one type."""
        values = [x for x in operands if isinstance(x, Value)]
        if not values or values[0].type[0] == "i":
            return [x if isinstance(x, Value) else Value(self, INTEGER, str(x)) for x in operands]
        lanes = max(x.lanes for x in values)
        return [
            self.spread(x, lanes) if isinstance(x, Value) else self.constant(x, lanes)
            for x in operands
        ]

    def spread(self, x: Value, lanes: int) -> Value:
        return x if x.lanes == lanes else self.shuffle(x, x, [0] * lanes)

    def shuffle(self, x: Value, y: Value, picks: Sequence[int]) -> Value:
        mask = f"<{len(picks)} x i32> <{', '.join(f'i32 {i}' for i in picks)}>"
        return self.emit(f"<{len(picks)} x {self._real}>", f"shufflevector {x}, {y}, {mask}")

    def intrinsic(self, name: str, x: Value) -> Value:
        function = f"{x.type} @llvm.{name}.v{x.lanes}f{8 * self.itemsize}"
        self._declarations.add(f"declare {function}({x.type})")
        return self.emit(x.type, f"call {function}({x})")

    def sqrt(self, x: Value) -> Value:
        return self.intrinsic("sqrt", x)

    def where(self, condition: Value, x: Any, y: Any) -> Value:
        x, y = self.matched(x, y)
        if condition.type != "i1":
            x, y = self.spread(x, condition.lanes), self.spread(y, condition.lanes)
        return self.emit(x.type, f"select {condition}, {x}, {y}")

    # As in NumPy, a NaN in x comes through: the solvers look for it.
    def maximum(self, x: Value, y: Any) -> Value:
        return self.where(x < y, y, x)

    def minimum(self, x: Value, y: Any) -> Value:
        return self.where(x > y, y, x)

    def total(self, x: Value) -> Value:
        """Return the sum of the lanes of `x`."""
        while (half := x.lanes // 2) > 0:
            x = self.shuffle(x, x, range(half)) + self.shuffle(x, x, range(half, 2 * half))
        return x

    def _pointer(self, address: Value, kind: str) -> Value:
        return self.emit(f"{kind}*", f"inttoptr {address} to {kind}*")

    def load(self, address: Value, lanes: int) -> Value:
        kind = f"<{lanes} x {self._real}>"
        return self.emit(kind, f"load {kind}, {self._pointer(address, kind)}, align 1")

    def load_short(self, address: Value, lanes: int) -> Value:
        """Return 16-bit whole numbers as floating-point ones."""
        short, real = f"<{lanes} x i16>", f"<{lanes} x {self._real}>"
        x = self.emit(short, f"load {short}, {self._pointer(address, short)}, align 1")
        return self.emit(real, f"sitofp {x} to {real}")

    def store_short(self, address: Value, x: Value) -> None:
        """Store `x` rounded to 16-bit whole numbers, which it must fit."""
        short, rounded = f"<{x.lanes} x i16>", x + self.where(x < 0, 0 * x - 0.5, 0.5)
        self.store(address, self.emit(short, f"fptosi {rounded} to {short}"))

    def store(self, address: Value, x: Value) -> None:
        self._lines.append(f"store {x}, {self._pointer(address, x.type)}, align 1")

    def load_parts(self, address: Value, lanes: int) -> list[Value]:
        """Return the real and the imaginary parts of complex numbers."""
        z = self.load(address, 2 * lanes)
        return [self.shuffle(z, z, range(part, 2 * lanes, 2)) for part in (0, 1)]

    def store_parts(self, address: Value, real: Value, imag: Value) -> None:
        picks = [i + part * real.lanes for i in range(real.lanes) for part in (0, 1)]
        self.store(address, self.shuffle(real, imag, picks))

    def entry(self, table: Value, index: Any, size: int = 8) -> Value:
        """Return an entry of a table of whole numbers, each of `size` bytes."""
        kind = f"i{8 * size}"
        number = self.emit(kind, f"load {kind}, {self._pointer(table + index * size, kind)}")
        return number if kind == INTEGER else self.emit(INTEGER, f"sext {number} to {INTEGER}")

    def set_entry(self, table: Value, index: Any, number: Any) -> None:
        pointer = self._pointer(table + index * 8, INTEGER)
        self._lines.append(f"store {self.matched(number)[0]}, {pointer}")

    def arguments(self, count: int) -> list[Value]:
        return [self.entry(Value(self, INTEGER, "%arguments"), i) for i in range(count)]

    def prefetch(self, address: Value) -> None:
        function = "void @llvm.prefetch.p0i8"
        self._declarations.add(f"declare {function}(i8*, i32, i32, i32)")
        self._lines.append(f"call {function}({self._pointer(address, 'i8')}, i32 0, i32 2, i32 1)")

    def call(self, function: Value, arguments: Value, second: Value) -> None:
        """Call another kernel by its address."""
        pointer = self._pointer(function, "void (i64, i64)")
        self._lines.append(f"call void {pointer.name}({arguments}, {second})")

    def _begin(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._block = label

    def when(self, condition: Value) -> Iterator[bool]:
        """Yield True and then False, while the code for each outcome is written."""
        name = f"if{next(self._count)}"
        self._lines.append(f"br {condition}, label %{name}.True, label %{name}.False")
        for outcome in (True, False):
            self._begin(f"{name}.{outcome}")
            yield outcome
            self._lines.append(f"br label %{name}.end")
        self._begin(f"{name}.end")

    def loop(
        self, start: Any, stop: Any, step: Any = 1, carried: list[Value] | None = None
    ) -> Iterator[Value]:
        """Yield the counter once, while the body is written, which may rebind `carried`."""
        carried, name, before = carried or [], f"for{next(self._count)}", self._block
        firsts = [*self.matched(start), *carried]
        self._lines.append(f"br label %{name}")
        self._begin(name)
        place, current = len(self._lines), [self.emit(x.type, "") for x in firsts]
        self._lines.append(f"br {current[0] < stop}, label %{name}.body, label %{name}.end")
        self._begin(f"{name}.body")
        carried[:] = current[1:]
        yield current[0]
        for i, (first, following) in enumerate(
            zip(firsts, [current[0] + step, *carried], strict=True)
        ):
            sources = f"[{first.name}, %{before}], [{following.name}, %{self._block}]"
            self._lines[place + i] += f"phi {first.type} {sources}"
        carried[:] = current[1:]
        self._lines.append(f"br label %{name}")
        self._begin(f"{name}.end")

    def spans(self, start: Any, stop: Value, lanes: int = 0) -> list[tuple[Any, Value, int]]:
        """Split a range into whole vectors and the rest: the start, stop and step of two loops."""
        lanes = lanes or self.lanes
        middle = stop - (stop - start) % lanes
        return [(start, middle, lanes), (middle, stop, 1)]

    def compile(self) -> MachineCode:
        name = "kernel"
        head = f"define void @{name}(i64 %arguments, i64 %second) nounwind {{"
        text = "\n".join(
            [*sorted(self._declarations), head, "entry:", *self._lines, "ret void", "}"]
        )
        return MachineCode(jit.address_of(name, text))


class MachineCode:
    """Compiled code. It runs without the GIL, on memory that the caller must keep alive."""

    def __init__(self, address: int) -> None:
        self.address = address
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_void_p)(address)

    def __call__(self, *arguments: int, second: int | bytes = 0) -> None:
        self._function(struct.pack(f"{len(arguments)}q", *arguments), second)
