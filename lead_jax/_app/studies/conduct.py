"""Size a study, run what its folder lacks, and write the report."""

import concurrent.futures
import contextlib
import os
import queue
import re
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import filelock
import jax

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.output import Meter, say
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.studies import figures, plan, tables
from lead_jax._app.studies.groups import Group, grouped
from lead_jax._app.studies.optima import Optima
from lead_jax._app.studies.plan import Cell, Plan
from lead_jax._app.studies.report import Report
from lead_jax._app.studies.store import Run, Store, versions
from lead_jax._problems import user_code
from lead_jax._utils import checks, files
from lead_jax._utils.scalars import Scalars
from lead_jax.data._described import Source

Place = str | os.PathLike[str] | None


class Batch(NamedTuple):
    group: Group
    cells: list[Cell]
    seed: int


def conduct(
    given: str | os.PathLike[str] | Mapping[str, object],
    out: Place,
    jobs: int | None = None,
    tensorboard: Place = None,
    again: Sequence[str] = (),
) -> Report:
    with user_code.pinned(afresh=bool(again)):
        return _conduct(plan.read(Source.of(given)), out, jobs, tensorboard, again)


def _conduct(
    study: Plan, out: Place, jobs: int | None, tensorboard: Place, again: Sequence[str]
) -> Report:
    for method in again:
        checks.choice("method", method, dict.fromkeys(cell.method for cell in study.cells))
    if jobs is not None:
        checks.integer("jobs", jobs, 1, 1024)
    if tensorboard is not None:
        checks.optional_module("tensorboardX", "tensorboard")
    report, tuning = Report(study), range(min(study.tuning_seeds or study.seeds, study.seeds))
    with contextlib.ExitStack() as stack:
        path = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        groups = _groups(study, report, Reader(study.validation))
        _require_quantities(study, groups)
        _size(study, groups, len(tuning))
        _say_what_is_lost(study, groups)
        store = _opened(files.local_folder(path), study)
        _forget(store, groups, again, study.seeds)
        runner = _Runner(store, report, jobs, tensorboard)
        runner.run(groups, study.cells, tuning)
        runner.run(groups, report.best_cells(), range(len(tuning), study.seeds))
        for remark in report.remarks():
            say(f"warning: {remark}")
        if out is not None:
            with store.lock("folder"):
                tables.write(store.folder, report)
                figures.write(store.folder, report)
    return report


def _opened(path: Path, study: Plan) -> Store:
    """A study's folder takes any plan, and several processes at once."""
    store = Store(folder := Folder(path, "study"))
    if path.is_file():
        folder.require_unused()
    with store.lock("folder"):
        folder.check({}, resume=True)
        folder.record({"study": study.source.content, **versions()})
    return store


def _groups(study: Plan, report: Report, reader: Reader) -> list[Group]:
    """A cell that cannot start is a row of the report, unless none can."""
    groups, errors, optima = [], [], Optima()
    for cells in grouped(study.cells):
        while cells:  # A group is made from its first cell, whose own numbers may be at fault.
            try:
                groups.append(Group(cells, study, reader, optima))
                break
            except Exception as error:
                errors.append(error)
                report.add(cells[0], 0, Run.failed(error))
                cells = cells[1:]
    if not groups:
        raise errors[0]
    for group in groups:
        for cell in group.cells:
            try:
                group.check(cell)
            except Exception as error:
                report.add(cell, 0, Run.failed(error))
    return groups


def _require_quantities(study: Plan, groups: Sequence[Group]) -> None:
    for name in sorted(study.quantities & {"gap", "distance"}):
        if not any(group.recording.optimum for group in groups):
            raise ValueError(
                f"The {name} needs an optimum, which is known for linear models without epsilon."
                " Define optimum(features, labels) in your problem's file, or use gradient_norm."
            )


def _say_what_is_lost(study: Plan, groups: Sequence[Group]) -> None:
    for setting, methods in study.passed_over.items():
        say(f"{setting} does not apply to {', '.join(methods)}.")
    for remark in dict.fromkeys(remark for group in groups for remark in group.remarks):
        say(f"warning: {remark}")


def _forget(store: Store, groups: Sequence[Group], methods: Sequence[str], seeds: int) -> None:
    """Before any of them runs, so that an interrupted study cannot go on with the old runs."""
    for group in groups:
        for cell in (cell for cell in group.cells if cell.method in methods):
            for seed in range(seeds):
                store.remove(group.key(cell, seed))


def _size(study: Plan, groups: Sequence[Group], seeds: int) -> None:
    methods = {cell.method for cell in study.cells}
    steps = seeds * sum(len(group.cells) * group.steps for group in groups)
    say(
        f"{len(methods)} methods, {len(study.cells):,} cells × {seeds} seeds,"
        f" in {len(groups)} compilations; up to {steps:,} steps."
    )
    hours = seeds * sum(len(group.cells) * group.least_seconds for group in groups) / 3600
    if hours > study.hours:
        raise ValueError(
            f"This study would take at least {hours:,.0f} hours here, and its limit is"
            f" {study.hours:g}. Use fewer cells, seeds or steps, or raise `hours`."
        )


class _Runner:
    """A thread for each device or core. A compiled step does not hold Python's lock."""

    def __init__(self, store: Store, report: Report, jobs: int | None, tensorboard: Place) -> None:
        self._store, self._report, self._tensorboard = store, report, tensorboard
        devices, self._stop = jax.local_devices(), threading.Event()
        if jobs is None:
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 4
            alone_on_a_cpu = len(devices) == 1 and devices[0].platform == "cpu"
            jobs = min(cores, 4) if alone_on_a_cpu else len(devices)
        self._jobs, self._free = jobs, queue.SimpleQueue[jax.Device]()  # type: ignore[name-defined]
        for job in range(jobs):
            self._free.put(devices[job % len(devices)])

    def run(self, groups: Sequence[Group], wanted: Sequence[Cell], seeds: range) -> None:
        chosen = {id(cell) for cell in wanted if not self._report.has_failed(cell)}
        batches = []
        for seed in seeds:  # Outermost, so that threads compile different groups at first.
            for group in groups:
                own = [cell for cell in group.cells if id(cell) in chosen]
                own = self._lacking(Batch(group, own, seed))
                firsts = range(0, len(own), group.size)
                batches += [Batch(group, own[i : i + group.size], seed) for i in firsts]
        if kept := len(chosen) * len(seeds) - (left := sum(len(b.cells) for b in batches)):
            say(f"{kept:,} runs were finished before.")
        if not batches:
            return
        with (
            Meter("run", left) as self._meter,
            concurrent.futures.ThreadPoolExecutor(self._jobs) as threads,
        ):
            try:
                done = list(threads.map(lambda batch: self._take(batch, False), batches))
                held = [batch for batch, ours in zip(batches, done, strict=True) if not ours]
                list(threads.map(lambda batch: self._take(batch, True), held))
            except BaseException:
                self._stop.set()
                raise

    def _lacking(self, batch: Batch) -> list[Cell]:
        lacking = []
        for cell in batch.cells:
            run = self._store.get(batch.group.key(cell, batch.seed), batch.group.inputs)
            if run is None:
                lacking.append(cell)
            else:
                self._report.add(cell, batch.seed, run)
        return lacking

    def _take(self, batch: Batch, wait: bool) -> bool:
        """False if another process has the batch."""
        device = self._free.get()
        try:
            lock = self._store.lock(batch.group.key(batch.cells[-1], batch.seed))
            with lock.acquire(blocking=wait), jax.default_device(device):
                if cells := self._lacking(batch):
                    self._train(batch._replace(cells=cells))
        except filelock.Timeout:
            return False
        finally:
            self._free.put(device)
        return True

    def _train(self, batch: Batch) -> None:
        group, cells, seed = batch

        def reached(steps: int) -> None:
            if self._stop.is_set():
                raise KeyboardInterrupt
            self._meter.add(len(cells) * steps / group.steps)

        runs: list[Run] = []
        try:
            reached(0)
            runs += group.run(cells, seed, reached)
        except Exception as error:
            # Not stored: the next try may have the memory, or a mended file.
            for cell in cells[len(runs) :]:
                self._report.add(cell, seed, Run.failed(error))
        for cell, run in zip(cells, runs, strict=False):
            self._store.put(group.key(cell, seed), run, group.inputs)
            with Scalars(self._tensorboard, _run_name(cell, seed)) as scalars:
                scalars.extend(run.curves)  # type: ignore[arg-type]
        self._lacking(batch)  # The report reads what was stored, as it will after a resume.


def _run_name(cell: Cell, seed: int) -> Path:
    parts = cell.method, ",".join(f"{k}={v}" for k, v in (cell.choice | {"seed": seed}).items())
    return Path(*(re.sub(r"^\.|[^\w.,=+-]", "_", part)[-200:] for part in parts))
