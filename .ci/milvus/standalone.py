"""A Milvus standalone server from the PyPI package `milvus`, and loading an export into it."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc
from milvus import MilvusServer
from pymilvus import Collection, CollectionSchema, DataType, FieldSchema, connections, utility
from pymilvus.grpc_gen import milvus_pb2, milvus_pb2_grpc

from common import Row

LOOPBACK = "127.0.0.1"
IMPORT_SECONDS = 300


def require_isolation() -> None:
    """Go on only in a fresh network namespace, where not even loopback is up. Then bring it up."""
    up = subprocess.run(["ip", "-json", "link", "show", "up"], capture_output=True, check=True)
    if any(json.loads(up.stdout)):
        sys.exit("Milvus listens on every interface; start this through .ci/milvus/run")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


@contextmanager
def serve(folder: Path) -> Iterator[Any]:
    """Run a server that stores under `folder`/data. Connect pymilvus, and yield a gRPC stub."""
    require_isolation()
    server = MilvusServer()
    server.set_base_dir(str(folder))
    # With no other interface, Milvus cannot find an address of its own.
    for part in [
        "proxy",
        "rootCoord",
        "dataCoord",
        "queryCoord",
        "dataNode",
        "indexNode",
        "queryNode",
    ]:
        server.config.set(f"{part}.ip", LOOPBACK)
    try:
        server.start()
        connections.connect(host=LOOPBACK, port=server.listen_port)
        with grpc.insecure_channel(f"{LOOPBACK}:{server.listen_port}") as channel:
            yield milvus_pb2_grpc.MilvusServiceStub(channel)
    finally:
        server.stop()


def create(name: str, schema: Row) -> Any:
    """Create a collection from a collection.json."""

    def declare(field: Row) -> Any:
        limits = ("dim", "max_length", "max_capacity")
        params: Row = {key: field[key] for key in limits if key in field}
        if "element_type" in field:
            params["element_type"] = DataType[field["element_type"]]
        is_primary = field.get("is_primary_key", False)
        return FieldSchema(
            field["name"], DataType[field["data_type"]], is_primary=is_primary, **params
        )

    fields = [declare(field) for field in schema["fields"] if field["name"] != "$meta"]
    declared = CollectionSchema(fields, enable_dynamic_field=schema["enable_dynamic_field"])
    collection = Collection(name, declared, shards_num=schema["shards"], consistency_level="Strong")
    for partition in schema["partitions"]:
        if partition != "_default":
            collection.create_partition(partition)
    return collection


def restore(stub: Any, name: str, export: Path) -> Any:
    """Create a collection from an export, and fill it through the backup import."""
    schema = json.loads((export / "collection.json").read_text())
    collection = create(name, schema)
    for partition, number in schema["partitions"].items():
        segments = export / "insert_log" / str(schema["collectionID"]) / str(number)
        if not segments.exists():
            continue
        request = milvus_pb2.ImportRequest(collection_name=name, partition_name=partition)
        request.files.extend([f"{segments}/", ""])
        request.options.add(key="backup", value="true")
        reply = stub.Import(request)
        if not reply.tasks:
            sys.exit(f"Milvus refused the import: {reply.status.reason}")
        await_import(reply.tasks[0])
    return collection


def await_import(task: int) -> None:
    deadline = time.monotonic() + IMPORT_SECONDS
    while (state := utility.get_bulk_insert_state(task)).state_name != "Completed":
        if "Failed" in state.state_name or time.monotonic() > deadline:
            sys.exit(f"Milvus did not import our files: {state}")
        time.sleep(1)
