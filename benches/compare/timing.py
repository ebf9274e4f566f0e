"""How jobs are run and timed. Nothing is warmed but what a job says it repeats."""

import multiprocessing
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

# Seconds, or bytes, by job.
Figures = dict[str, float]
# One system's turn. It gets an empty folder, and whether to check its answers.
Turn = Callable[[Path, bool], Figures]


@dataclass
class Setup:
    work: Path
    ebbstore: Path
    duckdb: Path
    scale: float


def elapsed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def on_disk(job: Callable[[], object]) -> float:
    os.sync()
    return elapsed(job) + elapsed(os.sync)


def repeated(job: Callable[[], object]) -> float:
    job()
    return statistics.median(elapsed(job) for _ in range(5))


def command(*arguments: str | Path) -> str:
    done = subprocess.run(arguments, check=False, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def in_new_process(job: Callable[..., Figures], *arguments: object) -> Figures:
    """The job times itself, so that Python's start and its imports are not held against it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def expect(system: str, what: str, found: object, expected: object) -> None:
    if found != expected:
        raise SystemExit(f"{system} gives {found} as {what}, not {expected}")
