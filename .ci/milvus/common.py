"""Running the ebbstore binary, and comparing what comes back."""

import json
import struct
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Row = dict[str, Any]


def ebbstore(*arguments: str | Path) -> str:
    """Run the binary that the script was given, and return its output."""
    done = subprocess.run([sys.argv[1], *arguments], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"ebbstore {' '.join(map(str, arguments))} failed:\n{done.stderr}")
    return done.stdout


def insert(collection: Path, rows: Sequence[Row]) -> None:
    file = collection.with_suffix(".jsonl")
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    ebbstore("insert", collection, file)


def single(number: float) -> float:
    """The nearest 32-bit float."""
    return float(struct.unpack("f", struct.pack("f", number))[0])


def require_equal(what: str, found: Sequence[Any], expected: Sequence[Any]) -> None:
    if not expected or len(found) != len(expected):
        sys.exit(f"{what}: {len(found)} items, and {len(expected)} expected")
    for position, (one, other) in enumerate(zip(found, expected, strict=True)):
        if one != other:
            sys.exit(f"{what}, item {position}:\n  found    {one!r}\n  expected {other!r}")
