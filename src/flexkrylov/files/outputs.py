"""Which inputs there are, and where their results go."""

from __future__ import annotations

import functools
import glob
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from .. import notices
from ..errors import FileError, InputValueError
from ..formats import atomic, reading, registry, writing
from ..formats.picture import Draft, Picture
from .batch import Batch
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
    return [target / registry.output_name(reading.split_name(name)[0]) for name in names]


def numbered(target: Path, numbers: Sequence[int]) -> list[Path]:
    """Return the outputs of a file's images, in a format that holds one."""
    stems = (re.sub(r"(?i)(\.ome)?$", rf"-{n}\1", target.stem, count=1) for n in numbers[1:])
    return [target, *map(target.with_stem, stems)]


def expected(name: str, target: Path, image: int | None) -> list[Path]:
    """Return all the files that the input `name` may give, without decoding it."""
    path, chosen = reading.split_name(name)
    with suppress(FileError):  # A name of no format is told when that file has its turn.
        if chosen is None and image is None and registry.to_write(target).several is not True:
            return numbered(target, reading.image_numbers(path))
    return [target]


def check_apart(claims: Iterable[tuple[str, Sequence[Path]]]) -> None:
    """Refuse a batch in which two inputs would write one file. Each comes with its outputs."""
    owners: dict[Path, str] = {}
    ignores_case = functools.cache(atomic.ignores_case)
    folded: dict[Path, Path] = {}
    for name, paths in claims:
        for given in paths:
            path = Path(os.path.realpath(given.parent), given.name)
            first = folded.setdefault(
                path.with_name(unicodedata.normalize("NFC", path.name).casefold()), path
            )
            if first != path and ignores_case(path.parent):
                path = first
            if path in owners:
                raise InputValueError(
                    f"{given}: two inputs have this name for an output, {owners[path]} and {name}; "
                    "rename one, or run them apart"
                )
            owners[path] = name


def draft(path: Path, picture: Picture, *, floating: bool) -> Draft:
    """Return `picture` as it is to be written to `path`."""
    return Draft(picture, writing.output_dtype(path, picture, floating=floating))


def files_for(target: Path, pictures: Sequence[Picture]) -> list[Path]:
    """Return the outputs of `pictures`: one, or numbered ones if its format holds one image."""
    several = registry.to_write(target).several
    if several(pictures[0]) if callable(several) else several:
        return [target]
    return numbered(target, [picture.number for picture in pictures])


def create(
    stack: ExitStack, paths: Sequence[Path], drafts: Sequence[Draft], batch: Batch
) -> list[writing.Output]:
    """Begin the files for `drafts`. The first is put in place last."""
    f, sinks = batch.files, []
    for path in paths:
        atomic.check_target(path, force=f.force or f.skip_existing, keep=batch.keep)
    for path, some in zip(
        paths, [drafts] if len(paths) == 1 else [[d] for d in drafts], strict=True
    ):
        if left := f.skip_existing and os.path.lexists(path):
            notices.warn(f"{path}: exists, and is left as it is", UserWarning)
        sinks += stack.enter_context(
            writing.create_pictures(path, some, force=f.force, discard=left)
        )
    return sinks
