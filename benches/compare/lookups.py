"""Time cold reads of ebbstore and of Lance with an index, on disk and in a slow bucket."""

import argparse
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import lance
import pyarrow as pa
import pyarrow.compute as pc

DELAY_SECONDS = 0.03
Figures = dict[str, float]


def scatter(number: int) -> int:
    """The key of a row, as in benches/steady/rows.rs."""
    return (number * 0x9E3779B97F4A7C15) % 2**64 >> 1


def load(program: str, folder: Path, rows: int) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    command = [program, "load", str(folder / "ebbstore"), str(rows)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as loader:
        dataset = lance.write_dataset(pa.ipc.open_stream(loader.stdout), folder / "lance")
    if loader.returncode:
        raise SystemExit("ebbstore could not load the rows")
    dataset.create_scalar_index("id", "BTREE")
    # The folder also stands for a bucket, where a flush leaves no empty log behind.
    for log in (folder / "ebbstore/wal").iterdir():
        if log.stat().st_size == 0:
            log.unlink()
    (folder / "ready").touch()


def ebbstore(program: str, job: str, at: str, keys: list[int], settings: dict[str, str]) -> Figures:
    command = [program, job, at, *map(str, keys)]
    figures: Figures = json.loads(subprocess.check_output(command, env=settings))
    return figures


def peer(at: str, keys: list[int], settings: dict[str, str]) -> Figures:
    start = time.perf_counter()
    dataset = lance.dataset(at, storage_options={k.lower(): v for k, v in settings.items()})
    if keys:
        table = dataset.to_table(filter=f"id IN ({', '.join(map(str, keys))})")
    else:
        table = dataset.to_table(columns=["tenant"])
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "rows": len(table), "tenants": pc.sum(table["tenant"]).as_py()}


def evict(folder: Path) -> None:
    """Drops the files from the system's page cache."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def traffic(endpoint: str) -> Figures:
    """Of the last read. Its round trips are the longest run of requests that do not overlap."""
    with build_opener(ProxyHandler({})).open(f"{endpoint}/requests") as answer:
        requests = json.load(answer)
    # A reader gives up its lease after it has its answer.
    requests = [r for r in requests if not r[3].startswith(("DELETE", "POST"))]
    trips, free_at = 0, 0.0
    for started, ended, _, _ in sorted(requests, key=lambda request: request[1]):
        if started >= free_at:
            trips, free_at = trips + 1, ended
    megabytes = sum(request[2] for request in requests) / 1e6
    return {"requests": len(requests), "round trips": trips, "MB": megabytes}


def compare(name: str, runs: int, turn: Callable[[], tuple[Figures, Figures]]) -> None:
    turn()
    turns = [turn() for _ in range(runs)]
    for ours, theirs in turns:
        if (ours["rows"], ours["tenants"]) != (theirs["rows"], theirs["tenants"]):
            raise SystemExit(f"{name}: the answers differ: {ours} and {theirs}")
    shown = [figure for figure in turns[0][0] if figure != "tenants"]
    ours, theirs = (
        {figure: round(statistics.median(t[side][figure] for t in turns), 3) for figure in shown}
        for side in (0, 1)
    )
    ratio = round(ours["seconds"] / theirs["seconds"], 2)
    print(json.dumps({name: {"ebbstore": ours, "lance": theirs, "ratio": ratio}}), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--keep", action="store_true", help="keep the rows for the next time")
    args = parser.parse_args()
    messages = map(json.loads, (args.work / "build.jsonl").read_text().splitlines())
    built = {m["target"]["name"]: m["executable"] for m in messages if m.get("executable")}
    program, folder = built["lookups"], args.work / f"lookups-{args.rows}"
    if not (folder / "ready").exists():
        load(program, folder, args.rows)

    def random_keys(count: int) -> list[int]:
        return [scatter(number) for number in random.sample(range(args.rows), count)]

    def on_disk(is_cached: bool) -> tuple[Figures, Figures]:
        keys = random_keys(1000)

        def read() -> tuple[Figures, Figures]:
            ours = ebbstore(program, "get-many", str(folder / "ebbstore"), keys, {})
            return ours, peer(str(folder / "lance"), keys, {})

        # The system evicts files as it likes, so their state is set here.
        if is_cached:
            read()
        else:
            evict(folder)
        return read()

    def in_bucket(job: str, keys: list[int]) -> tuple[Figures, Figures]:
        ours = ebbstore(program, job, "s3://bucket/ebbstore", keys, settings) | traffic(endpoint)
        return ours, peer("s3://bucket/lance", keys, settings) | traffic(endpoint)

    compare("get-many", args.runs, lambda: on_disk(is_cached=True))
    compare("get-many-from-disk", args.runs, lambda: on_disk(is_cached=False))
    script = Path(__file__).with_name("slow_bucket.py")
    command = [sys.executable, str(script), str(folder), str(DELAY_SECONDS)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout is not None
            endpoint = f"http://127.0.0.1:{int(server.stdout.readline())}"
            settings = {
                "AWS_ENDPOINT": endpoint,
                "AWS_ALLOW_HTTP": "true",
                "AWS_REGION": "us-east-1",
                "AWS_ACCESS_KEY_ID": "benchmark",
                "AWS_SECRET_ACCESS_KEY": "not-a-real-secret",
            }
            compare("bucket-get", args.runs, lambda: in_bucket("get", random_keys(1)))
            compare("bucket-scan", args.runs, lambda: in_bucket("scan", []))
        finally:
            server.terminate()
    if not args.keep:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
