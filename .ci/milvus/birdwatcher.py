"""Reading an export with birdwatcher, Milvus's own inspection tool.

It is built on arrow-go 17 and reads in batches of 1,024, as the import of current Milvus does. It
wants etcd, a coordinator and a bucket, so small stand-ins for those are served on loopback.
"""

import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
import pybirdwatcher

from common import LOOPBACK, Row, delimited, varint

# Its list of types is older than some of ours, which it reads as others of the same encoding.
TYPE_CODES = {
    "BOOL": 1,
    "INT8": 2,
    "INT16": 3,
    "INT32": 4,
    "INT64": 5,
    "TIMESTAMPTZ": 5,
    "FLOAT": 10,
    "DOUBLE": 11,
    "VARCHAR": 21,
    "TEXT": 21,
}
BYTES = 23
FIXED_BYTES = 100
FLUSHED = 4


def message(members: dict[int, int | str | bytes]) -> bytes:
    def encode(number: int, value: int | str | bytes) -> bytes:
        if isinstance(value, int):
            return varint(number << 3) + varint(value)
        return delimited(number, value.encode() if isinstance(value, str) else value)

    return b"".join(encode(*member) for member in members.items())


def type_code(field: Row) -> int:
    """Any cell that is not a scalar is asked for as its bytes, so that all of them are printed."""
    is_fixed = "dim" in field and not field.get("nullable")
    return TYPE_CODES.get(field["data_type"], FIXED_BYTES if is_fixed else BYTES)


def catalog(export: Path, description: Row) -> dict[str, bytes]:
    """The keys that Milvus would have in etcd for these files."""
    collection = description["collectionID"]
    keys = {f"root-coord/collection/{collection}": message({1: collection, 2: message({1: "c"})})}
    timestamp: Row = {"fieldID": 1, "name": "Timestamp", "data_type": "INT64"}
    for field in [*description["fields"], timestamp]:
        is_key = int(field.get("is_primary_key", False))
        members = {1: field["fieldID"], 2: field["name"], 3: is_key, 5: type_code(field)}
        keys[f"root-coord/fields/{collection}/{field['fieldID']}"] = message(members)
    for segment in export.glob("insert_log/*/*/*"):
        number, partition = int(segment.name), int(segment.parent.name)
        ids = f"{collection}/{partition}/{number}"
        info = message({1: number, 2: collection, 3: partition, 6: FLUSHED, 20: 2})
        keys[f"datacoord-meta/s/{ids}"] = info
        for folder in segment.iterdir():
            logs = [message({2: message({6: int(log.name)})}) for log in sorted(folder.iterdir())]
            listed = message({1: int(folder.name)}) + b"".join(logs)
            keys[f"datacoord-meta/binlog/{ids}/{folder.name}"] = listed
    return keys


@contextmanager
def bucket(export: Path) -> Iterator[int]:
    """Serve the export as S3 would, and yield the port."""

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self) -> None:
            self.respond()

        def do_GET(self) -> None:
            self.wfile.write(self.respond())

        def respond(self) -> bytes:
            _, _, key = self.path.partition("/files/")
            region = b"<LocationConstraint>local</LocationConstraint>"
            skipped = int(self.headers.get("Range", "=0-").split("=")[1].split("-")[0] or 0)
            body = ((export / key).read_bytes() if key else region)[skipped:]
            self.send_response(206 if skipped else 200)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Last-Modified", self.date_time_string(0))
            self.send_header("ETag", '"0"')
            self.end_headers()
            return body

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


@contextmanager
def coordinator(keys: dict[str, bytes], bucket_port: int) -> Iterator[str]:
    """Answer as etcd and as the root coordinator, and yield the address of both."""
    server = grpc.server(ThreadPoolExecutor(2))
    address = f"{LOOPBACK}:{server.add_insecure_port(f'{LOOPBACK}:0')}"
    session = {"ServerID": 1, "ServerName": "rootcoord", "Address": address}
    keys = keys | {"session/id": b"1", "session/rootcoord": json.dumps(session).encode()}
    stored = sorted((f"by-dev/meta/{key}", value) for key, value in keys.items())
    minio = {
        "cloudprovider": "aws",
        "address": LOOPBACK,
        "port": str(bucket_port),
        "region": "local",
        "bucketname": "bucket",
        "rootpath": "files",
        "accesskeyid": "dummy",
        "secretaccesskey": "dummy",
    }

    def get_range(request: bytes, _: object) -> bytes:
        # The request starts with the key, of under 128 bytes. A range's end may follow.
        end = 2 + request[1]
        wanted, is_prefix = request[2:end].decode(), request[end:].startswith(b"\x12")
        found = [(k, v) for k, v in stored if k == wanted or (is_prefix and k.startswith(wanted))]
        pairs = b"".join(message({2: message({1: key, 5: value})}) for key, value in found)
        return message({1: b""}) + pairs + message({4: len(found)})

    def show_settings(*_: object) -> bytes:
        pairs = (message({2: message({1: f"minio.{k}", 2: v})}) for k, v in minio.items())
        return message({1: b""}) + b"".join(pairs)

    for service, method, answer in [
        ("etcdserverpb.KV", "Range", get_range),
        ("milvus.proto.rootcoord.RootCoord", "ShowConfigurations", show_settings),
    ]:
        methods = {method: grpc.unary_unary_rpc_method_handler(answer)}
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, methods)])
    server.start()
    try:
        yield address
    finally:
        server.stop(0)


def scan(export: Path) -> bytes:
    """What birdwatcher prints of every cell of an export."""
    description = json.loads((export / "collection.json").read_text())
    options = [f"--collection {description['collectionID']} --action locate --outputLimit 0"]
    options += ["--skipBucketCheck --workerNum 1"]
    options += [f"--fields {field['name']}" for field in description["fields"]]
    binary = Path(pybirdwatcher.__file__).parent / "bin/birdwatcher"
    with (
        bucket(export) as port,
        coordinator(catalog(export, description), port) as address,
        tempfile.TemporaryDirectory() as scratch,
    ):
        script = f"#connect --etcd {address},scan-binlog {' '.join(options)}"
        done = subprocess.run(
            [binary, "-olc", script], cwd=scratch, capture_output=True, timeout=300, check=False
        )
    if done.returncode != 0:
        sys.exit(f"birdwatcher failed:\n{done.stderr.decode(errors='replace')[:2000]}")
    return done.stdout
