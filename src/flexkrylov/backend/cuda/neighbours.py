"""Code for element-wise kernels that read a point's periodic neighbours."""

from __future__ import annotations

from collections.abc import Sequence


def addresses(
    offsets: Sequence[tuple[int, ...]], spacing: object, *, small: bool = False
) -> list[str]:
    """Return code that sets `at0`, `at1`, ... to the indices of point i's neighbours.

    They lie at `offsets` times `spacing`, in an array with the sides `n0`, `n1`, ... If it is
    `small`, under 2³¹ elements, they are worked out in 32 bits, which a GPU is much faster at.
    """
    index_type = "int" if small else "long long"
    lines = [f"{index_type} rest = i;"]
    for axis in reversed(range(len(offsets[0]))):
        lines.append(f"const int i{axis} = rest % n{axis}; rest /= n{axis};")
        for shift in sorted({offset[axis] for offset in offsets}):
            name = f"i{axis}_{shift + 9}"
            lines.append(f"int {name} = i{axis} + {shift} * {spacing};")
            if shift:  # A loop, because a level may reach further than the axis is long.
                outside, fix = (f">= n{axis}", "-=") if shift > 0 else ("< 0", "+=")
                lines.append(f"while ({name} {outside}) {name} {fix} n{axis};")
    for t, offset in enumerate(offsets):
        index = f"({index_type})0"
        for axis, shift in enumerate(offset):
            index = f"({index} * n{axis} + i{axis}_{shift + 9})"
        lines.append(f"const {index_type} at{t} = {index};")
    return lines
