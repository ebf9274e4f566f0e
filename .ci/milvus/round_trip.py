"""Milvus writes; we import, delete, compact and export; Milvus imports, and answers as we do.

Then Milvus's query node, which has another reader than its import, loads our own insert logs.
Every answer is also held to a plain dictionary of the rows that should be left.
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

import installation
from common import Row, ebbstore, insert, require_equal, single
from restore_to_milvus import create
from standalone import query, restore, serve

SCALARS = ["BOOL", "INT8", "INT16", "INT32", "INT64", "FLOAT", "DOUBLE", "VARCHAR"]
# Enough that the export's default partition has more than one of Milvus's batches of 1,024.
ROWS = 2400
COLD_ROWS = 300
# Below 1,024 rows Milvus builds no index, so its query node reads the vectors' own logs.
UNINDEXED_ROWS = 900
# Enough for several pages of numbers, of dictionary indices and of text.
PAGED_ROWS = 9000
random = Random(1)


@dataclass
class Shape:
    """A collection with every scalar and array type. Milvus 2.3 allows one vector field."""

    key_type: str
    vector_type: str
    metric: str

    def schema(self, shards: int) -> Row:
        fields: list[Row] = [{"name": "id", "data_type": self.key_type, "is_primary_key": True}]
        for name in SCALARS:
            array = {"data_type": "ARRAY", "element_type": name, "max_capacity": 8}
            fields += [{"name": f"a_{name}", "data_type": name}, {"name": f"many_{name}"} | array]
        for field in fields:
            if "VARCHAR" in field.values():
                field["max_length"] = 64
        fields.append({"name": "doc", "data_type": "JSON"})
        fields.append({"name": "vec", "data_type": self.vector_type, "dim": 32})
        return {
            "fields": fields,
            "enable_dynamic_field": True,
            "shards": shards,
            "partitions": ["cold"],
        }

    def keys(self, numbers: Iterable[int]) -> list[Any]:
        return [number if self.key_type == "INT64" else f"k,{number:04}" for number in numbers]

    def rows(self, numbers: Iterable[int]) -> list[Row]:
        rows = []
        for key in self.keys(numbers):
            row = {"id": key, "doc": {"n": [draw("INT16")]}, "undeclared": draw("VARCHAR")}
            for name in SCALARS:
                row[f"a_{name}"] = draw(name)
                row[f"many_{name}"] = [draw(name) for _ in range(random.randrange(4))]
            is_binary = self.vector_type == "BINARY_VECTOR"
            row["vec"] = (
                list(random.randbytes(4)) if is_binary else [draw("FLOAT") for _ in range(32)]
            )
            rows.append(row)
        return rows

    def for_client(self, rows: list[Row]) -> list[Row]:
        is_binary = self.vector_type == "BINARY_VECTOR"
        return [row | {"vec": bytes(row["vec"])} if is_binary else dict(row) for row in rows]

    def ask_milvus(self, collection: Any, partitions: list[str] | None = None) -> list[Row]:
        if not collection.has_index():
            flat = "BIN_FLAT" if self.vector_type == "BINARY_VECTOR" else "FLAT"
            collection.create_index("vec", {"index_type": flat, "metric_type": self.metric})
            collection.load(timeout=300)
        everything = "id >= 0" if self.key_type == "INT64" else 'id != ""'
        return plain(query(collection, everything, partitions))


def draw(name: str) -> Any:
    if name.startswith("INT"):
        bits = int(name[3:])
        return random.randrange(-(1 << bits - 1), 1 << bits - 1)
    return {
        "BOOL": random.random() < 0.5,
        "FLOAT": single(random.gauss(0, 1)),
        "DOUBLE": random.gauss(0, 1e9),
        "VARCHAR": random.choice(["", "a,b", "潮 🌊", 'say "hi"']),
    }[name]


def plain(rows: Iterable[Row]) -> list[Row]:
    """Rows in order of key, with the client's types and ours made alike."""

    def value(name: str, given: Any) -> Any:
        if isinstance(given, dict | str | int):
            return given
        if hasattr(given, "__len__"):
            items = [value(name, item) for item in given]
            return items[0] if len(given) == 1 and isinstance(given[0], bytes) else items
        return single(given) if name in ("vec", "a_FLOAT", "many_FLOAT") else given

    converted = [{name: value(name, given) for name, given in row.items()} for row in rows]
    return sorted(converted, key=lambda row: row["id"])


def ask_ebbstore(folder: Path) -> list[Row]:
    return plain(map(json.loads, ebbstore("query", folder, "--format", "jsonl").splitlines()))


def import_from(storage: Path, collection: Any, folder: Path) -> None:
    """Import with the schema as the client describes it."""
    schema = folder.with_suffix(".json")
    schema.write_text(json.dumps(collection.describe(), default=str))
    ebbstore("import-milvus", storage, folder, "--schema", schema)


def round_trip(uri: str, storage: Path, folder: Path, shape: Shape) -> None:
    name = folder.name
    source = create(name, shape.schema(shards=2))
    rows, again = shape.rows(range(ROWS)), shape.rows(range(20))
    warm, cold = rows[:-COLD_ROWS], rows[-COLD_ROWS:]
    source.insert(shape.for_client(warm))
    source.insert(shape.for_client(cold), partition_name="cold")
    source.flush()
    gone = shape.keys(range(0, ROWS, 7))
    source.delete(f"id in {json.dumps(gone + shape.keys(range(20)))}")
    source.insert(shape.for_client(again))
    source.flush()
    model = {row["id"]: row for row in warm + cold if row["id"] not in gone}
    model |= {row["id"]: row for row in again}
    require_equal("Milvus's rows", shape.ask_milvus(source), plain(model.values()))

    ebbstore("import-milvus", storage, folder, "--collection", name)
    require_equal("the imported rows", ask_ebbstore(folder), plain(model.values()))
    source.release()

    ebbstore("delete", folder, "--filter", "a_INT8 < -64")
    model = {key: row for key, row in model.items() if row["a_INT8"] >= -64}
    ours = shape.rows(range(ROWS, ROWS + 50))
    insert(folder, ours)
    model |= {row["id"]: row for row in ours}
    ebbstore("compact", folder, "--force")
    require_equal("our live rows", ask_ebbstore(folder), plain(model.values()))

    export = folder.with_suffix(".export")
    ebbstore("export-milvus", folder, export)
    restored = restore(uri, f"{name}_restored", export)
    require_equal("the restored rows", shape.ask_milvus(restored), ask_ebbstore(folder))
    left_cold = plain(row for row in cold if row["id"] in model)
    if len(model) - len(left_cold) <= 1024:
        sys.exit("the default partition no longer fills a batch")
    require_equal("the restored partition", shape.ask_milvus(restored, ["cold"]), left_cold)
    restored.release()
    print(f"{shape.key_type} key, {shape.vector_type}: Milvus imported our {len(model)} live rows")


def load_in_query_node(storage: Path, folder: Path, shape: Shape, count: int) -> None:
    """Put our logs in place of a segment's. The values differ, so the answer tells them apart."""
    collection = create(folder.name, shape.schema(shards=1))
    collection.insert(shape.for_client(shape.rows(range(count))))
    collection.flush()
    import_from(storage, collection, folder)
    ours = shape.rows(range(count))
    insert(folder, ours)
    ebbstore("compact", folder, "--force")

    for theirs in storage.glob(f"insert_log/{collection.describe()['collection_id']}/*/*/*/*"):
        (log,) = folder.glob(f"insert_log/*/*/*/{theirs.parent.name}/*")
        shutil.copyfile(log, theirs)
    require_equal("the query node's rows", shape.ask_milvus(collection), plain(ours))
    collection.release()
    print(f"{shape.key_type} key, {shape.vector_type}: its query node loaded our {len(ours)} rows")


def read_many_pages(uri: str, storage: Path, folder: Path, shape: Shape) -> None:
    load_in_query_node(storage, folder, shape, PAGED_ROWS)
    export = folder.with_suffix(".export")
    ebbstore("export-milvus", folder, export)
    for logs in (folder, export):
        files = [file for file in logs.rglob("*") if file.is_file()]
        if sum(b"ebbstore.directory" in file.read_bytes() for file in files) < 10:
            sys.exit(f"the logs in {logs} no longer have pages")
    restored = restore(uri, f"{folder.name}_restored", export)
    require_equal("the rows from pages", shape.ask_milvus(restored), ask_ebbstore(folder))
    restored.release()
    print(f"{shape.key_type} key: Milvus imported our logs of many pages")


def find_by_partition_key(uri: str, storage: Path, folder: Path, data_type: str) -> None:
    """Milvus answers a filter on its partition key from the one partition that the hash picks."""
    tenants: list[Any] = [-1, 0, 7, 1 << 40] if data_type == "INT64" else ["", "a", "潮", "x" * 120]
    schema = installation.schema(num_partitions=3)
    schema["fields"][1] = {"name": "title", "data_type": data_type, "is_partition_key": True}
    rows = [row | {"title": tenants[row["id"] % 4]} for row in installation.rows(range(40))]
    source = create(folder.name, schema)
    source.insert(rows[:10])
    source.flush()
    import_from(storage, source, folder)
    insert(folder, rows[10:])
    ebbstore("export-milvus", folder, folder.with_suffix(".export"))

    restored = restore(uri, f"{folder.name}_restored", folder.with_suffix(".export"))
    restored.create_index("vec", {"index_type": "FLAT", "metric_type": "L2"})
    restored.load(timeout=300)
    for tenant in tenants:
        found = query(restored, f"title == {json.dumps(tenant, ensure_ascii=False)}")
        require_equal(f"tenant {tenant!r}", plain(found), [r for r in rows if r["title"] == tenant])
    restored.release()
    print(f"{data_type} partition key: Milvus found the rows that we added")


def main() -> None:
    shapes = [Shape("INT64", "FLOAT_VECTOR", "L2"), Shape("VARCHAR", "BINARY_VECTOR", "HAMMING")]
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch, "milvus")
        with serve(home) as uri:
            storage = home / "data"
            for number, shape in enumerate(shapes):
                round_trip(uri, storage, Path(scratch, f"trip{number}"), shape)
                load_in_query_node(storage, Path(scratch, f"swap{number}"), shape, UNINDEXED_ROWS)
                find_by_partition_key(uri, storage, Path(scratch, f"keyed{number}"), shape.key_type)
            read_many_pages(uri, storage, Path(scratch, "paged"), shapes[0])
            expected = installation.fill(home)
        installation.rescue(home, Path(scratch), expected)


if __name__ == "__main__":
    main()
