"""Which inputs there are, and where their results go."""

from __future__ import annotations

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from ..errors import InputValueError
from ..formats import atomic, reading, registry, writing
from ..formats.picture import Draft, Picture
from .opening import Name


def expanded(names: Sequence[Name]) -> list[str]:
    """Return `names` with their wildcards expanded, which the shells of Windows do not do."""
    found = []
    for name in (os.fspath(given) for given in names):
        path, image = reading.split_name(name)
        wild = not os.path.lexists(path) and any(mark in str(path) for mark in "*?")
        matches = sorted(glob.glob(str(path))) if wild else []  # noqa: PTH207
        found += [match + f"[{image}]" * (image is not None) for match in matches] or [name]
    return found


def planned(names: Sequence[str], destination: Name) -> list[Path]:
    """Return the output of each input. A destination that ends in a slash is made a folder."""
    target = Path(destination)
    if os.fspath(destination).endswith(("/", os.sep)) and target.suffix.lower() != ".zarr":
        try:
            target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputValueError(
                f"{target}: cannot make this folder ({error.strerror}); choose another"
            ) from None
    if not os.path.isdir(target) or atomic.is_zarr(target):
        if len(names) > 1:
            raise InputValueError(
                f"{target}: no such folder, and several inputs need one; end its name in a slash"
            )
        registry.to_write(target)
        return [target]
    outputs = [target / registry.output_name(reading.split_name(name)[0]) for name in names]
    if len(set(outputs)) < len(outputs):
        ((twice, _),) = Counter(outputs).most_common(1)
        raise InputValueError(f"{twice}: two inputs have this name; rename one, or run them apart")
    return outputs


def draft(path: Path, picture: Picture, *, floating: bool) -> Draft:
    """Return `picture` as it is to be written to `path`."""
    return Draft(picture, writing.output_dtype(path, picture, floating=floating))


def create(
    stack: ExitStack, path: Path, drafts: Sequence[Draft], *, force: bool, keep: atomic.Inputs
) -> tuple[tuple[Path, ...], list[writing.Output]]:
    """Begin the files for `drafts`: one, or numbered ones if its format holds one image."""
    files = {path: drafts}
    if not registry.to_write(path).several:
        files = {path: drafts[:1]}
        names = (
            re.sub(r"(?i)(\.ome)?$", rf"-{d.picture.number}\1", path.stem, count=1) for d in drafts
        )
        files |= {path.with_stem(n): [d] for n, d in list(zip(names, drafts, strict=True))[1:]}
    for name in files:
        atomic.check_target(name, force=force, keep=keep)
    created = (writing.create_pictures(name, some, force=force) for name, some in files.items())
    return tuple(files), [sink for context in created for sink in stack.enter_context(context)]
