"""Milvus writes; we import, delete, compact and export; Milvus imports, and answers as we do.

Then Milvus's query node, which has another reader than its import, loads our own insert logs.
Every answer is also held to a plain dictionary of the rows that should be left.
"""

import json
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

from pymilvus.grpc_gen.milvus_pb2 import ShowPartitionsRequest

from common import Row, ebbstore, insert, require_equal, single
from standalone import create, restore, serve

SCALARS = ["BOOL", "INT8", "INT16", "INT32", "INT64", "FLOAT", "DOUBLE", "VARCHAR"]
# Below 1024 rows Milvus builds no index, so its query node reads the vectors' own logs.
ROWS = 900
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
        return plain(collection.query(everything, ["*"], partitions, timeout=300))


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


def import_from(storage: Path, collection: Any, folder: Path, partitions: Row) -> None:
    """Import with the schema as the client describes it."""
    schema = folder.with_suffix(".json")
    schema.write_text(json.dumps(collection.describe() | partitions, default=dict))
    ebbstore("import-milvus", storage, folder, "--schema", schema)


def round_trip(stub: Any, storage: Path, folder: Path, shape: Shape) -> None:
    name = folder.name
    source = create(name, shape.schema(shards=2))
    warm, cold, again = shape.rows(range(600)), shape.rows(range(600, ROWS)), shape.rows(range(20))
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

    listed = stub.ShowPartitions(ShowPartitionsRequest(collection_name=name))
    partitions = dict(zip(listed.partition_names, listed.partitionIDs, strict=True))
    import_from(storage, source, folder, {"partitions": partitions})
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
    restored = restore(stub, f"{name}_restored", export)
    require_equal("the restored rows", shape.ask_milvus(restored), ask_ebbstore(folder))
    left_cold = plain(row for row in cold if row["id"] in model)
    require_equal("the restored partition", shape.ask_milvus(restored, ["cold"]), left_cold)
    restored.release()
    print(f"{shape.key_type} key, {shape.vector_type}: Milvus imported our {len(model)} live rows")


def load_in_query_node(storage: Path, folder: Path, shape: Shape) -> None:
    """Put our logs in place of a segment's. The values differ, so the answer tells them apart."""
    collection = create(folder.name, shape.schema(shards=1))
    collection.insert(shape.for_client(shape.rows(range(ROWS))))
    collection.flush()
    import_from(storage, collection, folder, {})
    ours = shape.rows(range(ROWS))
    insert(folder, ours)
    ebbstore("compact", folder, "--force")

    for theirs in storage.glob(f"insert_log/{collection.describe()['collection_id']}/*/*/*/*"):
        (log,) = folder.glob(f"insert_log/*/*/*/{theirs.parent.name}/*")
        shutil.copyfile(log, theirs)
    require_equal("the query node's rows", shape.ask_milvus(collection), plain(ours))
    collection.release()
    print(f"{shape.key_type} key, {shape.vector_type}: its query node loaded our {ROWS} rows")


def main() -> None:
    shapes = [Shape("INT64", "FLOAT_VECTOR", "L2"), Shape("VARCHAR", "BINARY_VECTOR", "HAMMING")]
    with tempfile.TemporaryDirectory() as scratch, serve(Path(scratch, "milvus")) as stub:
        storage = Path(scratch, "milvus", "data")
        for number, shape in enumerate(shapes):
            round_trip(stub, storage, Path(scratch, f"trip{number}"), shape)
            load_in_query_node(storage, Path(scratch, f"swap{number}"), shape)


if __name__ == "__main__":
    main()
