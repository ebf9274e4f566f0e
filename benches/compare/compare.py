"""Time ebbstore and its peers on the same rows, check that they agree, and print the ratios."""

import argparse
import json
import os
import shutil
import statistics
from collections import defaultdict
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import systems
import workload
from systems import Figures

System = Callable[[workload.Workload, Path, bool], Figures]

JOBS = {
    "compact": ("Compact", 1.0, "s"),
    "compact and free": ("The same, and ebbstore removes its inputs", 1.0, "s"),
    "ingest": ("Ingest and flush", 1.0, "s"),
    "count": ("Filtered count", 1e3, "ms"),
    "search": ("Exact top 10", 1e3, "ms"),
    "get": ("Get by key", 1e6, "µs"),
    "bytes": ("On disk (floor: Parquet with zstd)", 1e-6, "MB"),
}


def ebbstore(build_log: Path) -> System:
    messages = [json.loads(line) for line in build_log.read_text().splitlines()]
    built = {m["target"]["name"]: m["executable"] for m in messages if m.get("executable")}
    return systems.Ebbstore(command=built["ebbstore"], measure=built["measure"])


def measure(work: workload.Workload, chosen: dict[str, System], runs: int) -> dict[str, Figures]:
    """The systems take turns, so that a slow spell of the machine falls on all of them."""
    samples: dict[str, dict[str, list[float]]] = {name: defaultdict(list) for name in chosen}
    out = work.folder / "out"
    for run in range(runs):
        for name, system in chosen.items():
            shutil.rmtree(out, ignore_errors=True)
            out.mkdir()
            os.sync()
            for job, figure in system(work, out, run == 0).items():
                samples[name][job].append(figure)
    shutil.rmtree(out)
    return {
        name: {job: statistics.median(figures) for job, figures in jobs.items()}
        for name, jobs in samples.items()
    }


def print_table(kind: str, medians: dict[str, Figures]) -> None:
    print(f"\n| `{kind}` | " + " | ".join(medians) + " |")
    print("|---" * (len(medians) + 1) + "|")
    for job, (title, factor, unit) in JOBS.items():
        ours = medians["ebbstore"].get(job)
        if ours is None:
            continue
        cells = []
        for name, figures in medians.items():
            figure = figures.get(job, figures["compact"] if job == "compact and free" else None)
            if figure is None:
                cells.append("")
                continue
            ratio = "" if name == "ebbstore" else f" (×{ours / figure:.3g})"
            cells.append(f"{float(f'{figure * factor:.3g}'):g}{ratio}")
        print(f"| {title}, {unit} | " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    peers: dict[str, System] = {
        "floor": systems.floor,
        "lance": systems.lance_peer,
        "polars": systems.polars_peer,
        "duckdb": systems.duckdb_peer,
        "delta": systems.delta_peer,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(workload.ROWS), help="vectors, events")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--only", default=",".join(peers), help="the peers to run")
    arguments = parser.parse_args()

    chosen = {"ebbstore": ebbstore(arguments.work / "build.jsonl")}
    chosen |= {name: peers[name] for name in arguments.only.split(",")}
    packages = ("pylance", "polars", "duckdb", "deltalake")
    print(", ".join(f"{package} {version(package)}" for package in packages))
    print(f"Median of {arguments.runs}. In brackets: ebbstore's figure as a multiple of that one.")
    for kind in arguments.kinds:
        work = workload.load(kind, arguments.scale, arguments.work.resolve())
        print_table(kind, measure(work, chosen, arguments.runs))


if __name__ == "__main__":
    main()
