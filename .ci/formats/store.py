"""The ebbstore binary, at work on the collection `c`."""

import json
import os
import shlex
import subprocess
from typing import Any

Row = dict[str, Any]


def run(line: str, code: int = 0) -> subprocess.CompletedProcess[str]:
    command = [os.environ["EBBSTORE"], *shlex.split(line)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stderr
    return done


def refusal(line: str) -> str:
    return run(line, code=1).stderr


def load(file: str, create: str = "--key id", both: str = "") -> str:
    """Create the collection like a file and insert that. Returns what the two commands said."""
    created = run(f"create c --like {file} {create} {both}")
    return created.stderr + run(f"insert c {file} {both}").stderr


def rows(options: str = "") -> list[Row]:
    lines = run(f"query c --format jsonl {options}").stdout.split("\n")
    return [json.loads(line) for line in lines if line]


def columns(options: str = "") -> dict[str, list[Any]]:
    """Every value, by column, in the order of the keys."""
    found = rows(options)
    names = dict.fromkeys(name for row in found for name in row)
    return {name: [row.get(name) for row in found] for name in names}


def types() -> dict[str, str]:
    fields = json.loads(run("schema c --json").stdout)["fields"]
    return {field["name"]: field["data_type"] for field in fields}
