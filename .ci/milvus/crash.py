"""Kill a Milvus before it flushes, and rescue exactly the rows that it had acknowledged.

It is then started again, which moves its queue into .sst files, written to, and killed once more.
Run as `crash.py BINARY FOLDER`, this also leaves the files of tests/data/milvus/killed-2.3.5.
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from pymilvus import Collection

from common import Row, ebbstore, require_equal
from restore_to_milvus import create
from round_trip import Shape, ask_ebbstore, plain
from standalone import serve

SHAPES = {
    "numbers": Shape("INT64", "FLOAT_VECTOR", "L2"),
    "words": Shape("VARCHAR", "BINARY_VECTOR", "HAMMING"),
}


class Model:
    """Writes to a collection, and keeps the rows that Milvus has acknowledged."""

    def __init__(self, name: str) -> None:
        self.name, self.shape = name, SHAPES[name]
        self.rows: dict[Any, Row] = {}

    def write(self, numbers: range, partition: str = "_default", verb: str = "insert") -> None:
        rows = self.shape.rows(numbers)
        getattr(Collection(self.name), verb)(self.shape.for_client(rows), partition_name=partition)
        self.rows |= {row["id"]: row for row in rows}

    def delete(self, numbers: range) -> None:
        keys = self.shape.keys(numbers)
        Collection(self.name).delete(f"id in {json.dumps(keys)}")
        self.rows = {key: row for key, row in self.rows.items() if key not in keys}


def first_life(model: Model) -> None:
    collection = create(model.name, model.shape.schema(shards=2) | {"partitions": ["cold", "gone"]})
    # The other collection never has a file.
    model.write(range(20))
    if model.name == "numbers":
        collection.flush()
    model.write(range(20, 40))
    model.write(range(40, 50), "cold")
    collection.insert(model.shape.for_client(model.shape.rows(range(900, 905))), "gone")
    collection.drop_partition("gone")
    model.delete(range(0, 50, 7))
    model.write(range(15, 25), verb="upsert")


def second_life(model: Model) -> None:
    model.write(range(50, 60))
    model.delete(range(3, 60, 11))
    model.write(range(0, 1))


def rescue(model: Model, source: Path, scratch: Path, *flags: str) -> Row:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    flags = ("--collection", model.name, "--json", *flags)
    report: Row = json.loads(ebbstore("import-milvus", source, folder, *flags))
    is_exact = ask_ebbstore(folder) == plain(model.rows.values())
    if "--no-queue" in flags and (is_exact or report["outcome"] == "complete"):
        sys.exit(f"{model.name} is or claims to be complete without its queue: {report}")
    if "--no-queue" not in flags:
        require_equal(
            f"{model.name} from {source}", ask_ebbstore(folder), plain(model.rows.values())
        )
        require_equal(
            f"the report {report}", [report["outcome"], report["rows_repeated"]], ["complete", 0]
        )
    return report


def rescue_in_every_way(model: Model, data: Path, scratch: Path) -> None:
    report = rescue(model, data, scratch)
    rescue(model, data, scratch, "--no-queue")
    without_etcd = Path(tempfile.mkdtemp(dir=scratch), "data")
    shutil.copytree(data, without_etcd, ignore=shutil.ignore_patterns("etcd.data"))
    rescue(model, without_etcd, scratch)
    rescue(model, data / "rocksmq", scratch)
    print(
        f"{model.name}: rescued all {len(model.rows)} rows; {report['rows_from_queue']} inserts "
        f"and {report['deletes_from_queue']} deletes were only in the queue"
    )


def keep(data: Path, models: list[Model], kept: Path) -> None:
    unread = shutil.ignore_patterns("wal", "LOG*", "LOCK", "OPTIONS*", "IDENTITY", "*.snap")
    for folder in ("insert_log", "delta_log", "rocksmq", "etcd.data"):
        if (data / folder).exists():
            shutil.copytree(data / folder, kept / folder, ignore=unread)
    for model in models:
        lines = (json.dumps(row) + "\n" for row in plain(model.rows.values()))
        (kept / f"{model.name}.jsonl").write_text("".join(lines))


def main() -> None:
    models = [Model(name) for name in SHAPES]
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch, "milvus")
        for life in (first_life, second_life):
            with serve(home, to_crash=True):
                for model in models:
                    life(model)
                # etcd writes its database ten times a second, and without the queue nothing else
                # tells of a collection that has no file.
                time.sleep(1)
            if any(home.glob("data/rocksmq/*.sst")) != (life is second_life):
                sys.exit("the queue should have .sst files after the restart, and none before")
            for model in models:
                rescue_in_every_way(model, home / "data", Path(scratch))
        if sys.argv[2:]:
            keep(home / "data", models, Path(sys.argv[2]))


if __name__ == "__main__":
    main()
