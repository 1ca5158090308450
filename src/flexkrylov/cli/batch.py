"""The work of the `deblur` command: what all its files share, and the loop over them."""

from __future__ import annotations

import argparse
import json
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..backend import devices
from ..files import psf
from ..formats import atomic, registry
from ..imaging.options import Options
from ..imaging.tiling.planning import parse_bytes
from . import console
from .one_file import Shared, deblur_file


class Batch:
    """Checks all that it can before any long work. A file that fails does not stop the others."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = a = arguments
        given = {
            field.name: getattr(a, field.name) for field in fields(Options) if field.name != "noise"
        }
        self._options = Options(
            **{name: value for name, value in given.items() if value is not None}
        )
        self._max_memory = (
            None if a.max_memory is None else parse_bytes(a.max_memory, "--max-memory")
        )
        if a.workers and a.scheduler:
            raise ValueError(
                "--workers starts a cluster and --scheduler joins one; pass only one of them"
            )
        self._outputs = self._plan_outputs()
        self._keep = (*a.inputs, *map(Path, a.psf), *filter(None, [a.mask]))
        if a.report:
            from . import report

            if len(a.inputs) > 1:
                raise ValueError("--report draws one image; pass one input, or leave it out")
            report.check(a.report, self._outputs[0])
            atomic.check_target(a.report, force=a.force, keep=self._keep)
        self._psfs = psf.load_psfs(a.psf)
        self._cancelled = threading.Event()

    def _plan_outputs(self) -> list[Path]:
        inputs, target = self._arguments.inputs, self._arguments.output
        if not target.is_dir() or atomic.is_zarr(target):
            if len(inputs) > 1:
                raise ValueError(
                    f"{target}: no such folder, and several inputs need one; create it"
                )
            registry.to_write(target)
            return [target]
        outputs = [target / path.name.removesuffix(".gz") for path in inputs]
        if len(set(outputs)) < len(outputs):
            twice = next(path for path in outputs if outputs.count(path) > 1)
            raise ValueError(f"{twice}: two inputs have this name; rename one, or run them apart")
        return outputs

    def run(self) -> int:
        """Deblur the files, and return the exit code."""
        a = self._arguments
        device = a.device
        if a.scheduler is None:  # A scheduler's workers each find their own.
            found, why_not = devices.choose(device)
            device = found.name
            if why_not:
                console.say(f"using the CPU: {why_not}")
        with ExitStack() as stack:
            # Entered first and so left last, after the cluster has gone and freed its threads.
            pool = stack.enter_context(ThreadPoolExecutor(32))
            cluster, size = None, 1
            if a.workers or a.scheduler:
                from ..imaging.tiling.cluster import connect

                cluster, size = stack.enter_context(connect(a.workers, a.scheduler))
            stack.callback(self._cancelled.set)
            shared = Shared(a, self._options, self._psfs, device, self._max_memory, cluster, size)
            show = stack.enter_context(console.progress_bar(len(a.inputs)))
            slots = threading.Semaphore(size)

            def attempt(part: int) -> dict[str, Any]:
                with slots:
                    return self._attempt(shared, part, show)

            parallel = size > 1 and len(a.inputs) > 1
            records = list((pool.map if parallel else map)(attempt, range(len(a.inputs))))
        if a.json:
            print(json.dumps(records if len(records) > 1 else records[0], indent=2))
        return int(max(record.get("exit_code", 0) for record in records))

    def _attempt(
        self, shared: Shared, part: int, show: Callable[[int, float], None]
    ) -> dict[str, Any]:
        path, output = self._arguments.inputs[part], self._outputs[part]

        def progress(share: float) -> None:
            if self._cancelled.is_set():
                raise CancelledError
            show(part, share)

        try:
            progress(0.0)
            atomic.check_target(output, force=self._arguments.force, keep=self._keep)
            record = deblur_file(shared, path, output, progress)
        except Exception as error:
            if self._cancelled.is_set():
                raise
            show(part, 1.0)
            subject = output if isinstance(error, OSError) or str(output) in str(error) else path
            return {
                "input": str(path),
                "error": str(error),
                "exit_code": console.report_error(error, subject),
            }
        tiles = f", {record['tiles']} tiles" * (record["tiles"] > 1)
        console.say(
            f"{output}: device {record['device']}, noise {record['noise']:.3g}, "
            f"{record['iterations']} iterations{tiles}, {record['seconds']:.1f} s; "
            f"stopped because {record['message']}"
        )
        return record
