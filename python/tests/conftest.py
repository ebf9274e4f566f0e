import subprocess
import sys
import textwrap
from datetime import datetime, timezone

import numpy as np
import pyarrow as pa
import pytest

import ebbstore

PAST = datetime(2001, 1, 1, tzinfo=timezone.utc)
FUTURE = datetime(2200, 1, 1, tzinfo=timezone.utc)


@pytest.fixture
def live():
    return [
        {"id": 1, "user": "ann", "score": 0.25, "vec": [1.0, 0.0], "expires": None},
        {"id": 2, "user": "bo", "score": 0.75, "vec": [0.0, 1.0], "expires": FUTURE},
        {"id": 3, "user": "o'hara", "score": None, "vec": [3.0, 4.0], "expires": FUTURE},
    ]


@pytest.fixture
def rows(live):
    return [*live, {"id": 4, "user": "ann", "score": 1.0, "vec": [1.0, 1.0], "expires": PAST}]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "collection"


@pytest.fixture
def collection(path, rows):
    with ebbstore.create(path, like=rows, key="id", ttl_field="expires") as collection:
        collection.insert(rows)
        yield collection


@pytest.fixture
def vectors():
    return np.random.default_rng(7).standard_normal((20_000, 16), dtype=np.float32)


@pytest.fixture
def large(path, vectors):
    column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
    table = pa.table({"id": np.arange(len(vectors)), "vec": column})
    with ebbstore.create(path, like=table, key="id") as collection:
        collection.insert(table)
        collection.flush()
        yield collection


@pytest.fixture
def script(tmp_path):
    """Runs Python in a new process, and gives what it printed."""

    def run(text, **options):
        command = [sys.executable, "-c", textwrap.dedent(text)]
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 60} | options
        done = subprocess.run(command, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run
