"""A folder served as an S3 bucket on 127.0.0.1, with a delay before each answer.

It does no more than readers need, so that its own time is small. Writes are acknowledged and
forgotten. `GET /requests` lists the requests since the last such call.
"""

import asyncio
import json
import sys
import time
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

Answer = tuple[int, dict[str, str], bytes]
MODIFIED = "Thu, 01 Jan 2026 00:00:00 GMT"


def listing(bucket: Path, query: dict[str, list[str]]) -> bytes:
    prefix, after = (query.get(name, [""])[0] for name in ("prefix", "start-after"))
    files = sorted(path for path in (bucket / prefix).rglob("*") if path.is_file())
    entries = [
        f"<Contents><Key>{key}</Key><Size>{path.stat().st_size}</Size><ETag>1</ETag>"
        "<LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
        for path in files
        if (key := path.relative_to(bucket).as_posix()) > after
    ]
    return f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode()


def content(file: Path, method: str, wanted: str | None) -> Answer:
    if not file.is_file():
        return 404, {}, b""
    size, headers = file.stat().st_size, {"ETag": '"1"', "Last-Modified": MODIFIED}
    if method == "HEAD":
        return 200, headers | {"Content-Length": str(size)}, b""
    if wanted is None:
        return 200, headers, file.read_bytes()
    first, last = wanted.removeprefix("bytes=").split("-")
    start = int(first) if first else max(size - int(last), 0)
    end = min(int(last) + 1, size) if first and last else size
    headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
    with file.open("rb") as opened:
        opened.seek(start)
        return 206, headers, opened.read(end - start)


class Bucket:
    def __init__(self, folder: Path, delay: float) -> None:
        self.folder, self.delay = folder, delay
        self.requests: list[tuple[float, float, int, str]] = []

    def answer(self, method: str, target: str, headers: dict[str, str]) -> Answer:
        url = urlsplit(target)
        key = unquote(url.path).removeprefix("/bucket").strip("/")
        if method not in ("GET", "HEAD"):
            return 200, {"ETag": '"1"'}, b"<DeleteResult/>" if method == "POST" else b""
        if "list-type" in url.query:
            return 200, {}, listing(self.folder, parse_qs(url.query))
        return content(self.folder / key, method, headers.get("range"))

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while True:
                await self.serve_one(reader, writer)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    async def serve_one(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        started, (method, target, _) = time.monotonic(), first.split()
        headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
        await reader.readexactly(int(headers.get("content-length", 0)))
        answer: Answer
        if target == "/requests":
            answer, self.requests = (200, {}, json.dumps(self.requests).encode()), []
        else:
            answer = self.answer(method, target, headers)
            await asyncio.sleep(started + self.delay - time.monotonic())
            self.requests.append((started, time.monotonic(), len(answer[2]), f"{method} {target}"))
        status, extra, body = answer
        fields = {"Content-Length": str(len(body))} | extra
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        writer.write(f"HTTP/1.1 {status} -\r\n{head}\r\n".encode() + body)
        await writer.drain()


async def main() -> None:
    bucket = Bucket(Path(sys.argv[1]), float(sys.argv[2]))
    server = await asyncio.start_server(bucket.serve, "127.0.0.1", 0, backlog=1024)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
