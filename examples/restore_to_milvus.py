"""Load the output of `ebbstore export-milvus` into a running Milvus, as a new collection.

    pip install pymilvus    # the release that matches the server's
    python restore_to_milvus.py restored books --uri http://localhost:19530 --copied-to restored

Milvus reads the files itself, so first copy the export into its bucket, or onto its disk if it
uses local storage. If it asks for a login, set MILVUS_TOKEN to USER:PASSWORD.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

from pymilvus import Collection, CollectionSchema, DataType, FieldSchema, connections, utility
from pymilvus.grpc_gen import milvus_pb2

Json = dict[str, Any]

# Milvus adds these itself, and refuses a schema that declares them.
HIDDEN_FIELDS = ("$meta", "$namespace_id")
FIELD_SETTINGS = (
    "dim",
    "max_length",
    "max_capacity",
    "nullable",
    "default_value",
    "is_partition_key",
)
# Ours, and one that Milvus works out anew.
UNSENT_PROPERTIES = ("ebbstore.", "collection.ttl.field", "max_field_id")


def declare(field: Json) -> Any:
    settings = {name: field[name] for name in FIELD_SETTINGS if name in field}
    if "element_type" in field:
        settings["element_type"] = DataType[field["element_type"]]
    # Milvus needs these limits even where the export has none, so it gets its largest.
    if "VARCHAR" in (field["data_type"], field.get("element_type")):
        settings.setdefault("max_length", 65535)
    if field["data_type"] == "ARRAY":
        settings.setdefault("max_capacity", 4096)
    is_key = field.get("is_primary_key", False)
    return FieldSchema(field["name"], DataType[field["data_type"]], is_primary=is_key, **settings)


def create(name: str, description: Json) -> Any:
    """Create a collection from a collection.json. The order of its fields gives them their ids."""
    fields = [declare(each) for each in description["fields"] if each["name"] not in HIDDEN_FIELDS]
    switches = ("auto_id", "enable_dynamic_field", "enable_namespace")
    schema = CollectionSchema(fields, **{key: True for key in switches if description.get(key)})
    properties = description.get("properties", {}).items()
    settings = {
        "shards_num": description["shards"],
        "properties": {k: v for k, v in properties if not k.startswith(UNSENT_PROPERTIES)},
    }
    if "num_partitions" in description:
        settings["num_partitions"] = description["num_partitions"]
    collection = Collection(name, schema, **settings)
    for partition in description["partitions"]:
        if not collection.has_partition(partition):
            collection.create_partition(partition)
    return collection


def import_partition(collection: str, partition: str, folder: str) -> int:
    """Have Milvus import a folder of segments, and return the number of rows that it took."""
    request = milvus_pb2.ImportRequest(collection_name=collection, partition_name=partition)
    request.files.extend([f"{folder}/", ""])  # Inserts, and no deletes.
    request.options.add(key="backup", value="true")
    # pymilvus 2.3's do_bulk_insert drops that option, so the request is sent as it is.
    reply = connections._fetch_handler("default")._stub.Import(request)
    if not reply.tasks:
        sys.exit(f"Milvus refused to import {folder}: {reply.status.reason}")
    while (state := utility.get_bulk_insert_state(reply.tasks[0])).state_name != "Completed":
        if "Failed" in state.state_name:
            sys.exit(f"Milvus failed to import {folder}: {state.failed_reason}")
        time.sleep(0.5)
    return int(state.row_count)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("export", type=Path, help="the folder that export-milvus wrote")
    parser.add_argument("name", help="the collection to create")
    parser.add_argument("--uri", required=True, help="the address of Milvus")
    parser.add_argument(
        "--copied-to",
        metavar="PATH",
        help="where Milvus finds the export: a prefix in its bucket, or a folder on its disk "
        "(default: the export's own path)",
    )
    arguments = parser.parse_args()
    description = json.loads((arguments.export / "collection.json").read_text(encoding="utf-8"))
    copy = (arguments.copied_to or str(arguments.export.resolve())).rstrip("/")

    connections.connect(uri=arguments.uri, token=os.environ.get("MILVUS_TOKEN", ""))
    if utility.has_collection(arguments.name):
        sys.exit(f"Milvus already has a collection named {arguments.name}; choose another name")
    create(arguments.name, description)
    rows = 0
    for partition, number in description["partitions"].items():
        folder = f"insert_log/{description['collectionID']}/{number}"
        if (arguments.export / folder).exists():
            rows += import_partition(arguments.name, partition, f"{copy}/{folder}")
    print(f"Milvus imported {rows} rows. Create an index on {arguments.name}, and load it.")


if __name__ == "__main__":
    main()
