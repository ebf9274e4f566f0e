"""What only a fork can show of a bucket. The crate's own tests cover the rest."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pytest


class Bucket(BaseHTTPRequestHandler):
    """As much of S3 as it takes to create a collection. It removes nothing."""

    def do_PUT(self):
        key, objects = self.key(), self.server.objects
        content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if key in objects and "If-None-Match" in self.headers:
            return self.answer(412)
        objects[key] = content
        self.answer(200)

    def do_GET(self):
        query, objects = parse_qs(urlsplit(self.path).query), dict(self.server.objects)
        if "list-type" not in query:
            return self.answer(200 if self.key() in objects else 404, objects.get(self.key(), b""))
        prefix, after = query["prefix"][0], query.get("start-after", [""])[0]
        listed = "".join(
            f"<Contents><Key>{key}</Key><Size>{len(content)}</Size>"
            "<LastModified>2030-01-01T00:00:00Z</LastModified></Contents>"
            for key, content in sorted(objects.items())
            if key.startswith(prefix) and key > after
        )
        self.answer(200, f"<ListBucketResult>{listed}</ListBucketResult>".encode())

    do_HEAD = do_GET

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.answer(200, b"<DeleteResult><Deleted><Key>any</Key></Deleted></DeleteResult>")

    def key(self):
        return unquote(urlsplit(self.path).path).removeprefix("/bucket/")

    def answer(self, status, content=b""):
        self.send_response_only(status)
        self.send_header("ETag", '"0"')
        self.send_header("Last-Modified", "Tue, 01 Jan 2030 00:00:00 GMT")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def bucket():
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        server.objects = {}
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def test_children_of_one_parent_hold_leases_under_names_of_their_own(script, bucket):
    settings = {
        "AWS_ENDPOINT": f"http://127.0.0.1:{bucket.server_port}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_ACCESS_KEY_ID": "key",
        "AWS_SECRET_ACCESS_KEY": "secret",
    }
    script(f"""
        import os, ebbstore
        def create(path, **options):
            return ebbstore.create(path, schema={{"id": "INT64"}}, key="id", **options)
        # This seeds whatever generator the library has, before the forks copy it.
        create("local").close()
        for name in "ab":
            if os.fork() == 0:
                create("s3://bucket/" + name, storage_options={settings}).count()
                os._exit(0)
            assert os.wait()[1] == 0
    """)
    leases = [re.match(r"(\w)/lease/manifest/\d+/(\w+)-", key) for key in bucket.objects]
    holders = dict(lease.groups() for lease in leases if lease)
    assert holders["a"] != holders["b"]
