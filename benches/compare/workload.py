"""The reference workloads as Parquet files, and the answers that every system must give."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

NOW = datetime(2026, 1, 1, tzinfo=UTC)
ROWS = {"vectors": 1_000_000, "events": 10_000_000}
SEGMENTS = 16
DIMENSION = 128
DAY_MICROS = 86_400_000_000


@dataclass
class Workload:
    folder: Path
    parts: list[pa.Table]
    deletes: pa.Table
    live: pa.Table

    def check(self, system: str, survivors: pa.Table) -> None:
        """Fail unless a system kept exactly the live rows, with all their values."""
        found = survivors.sort_by("id")
        for name in self.live.column_names:
            expected = self.live[name]
            if not found[name].cast(expected.type).equals(expected):
                raise SystemExit(f"{system} disagrees on the column {name}")

    def sample_keys(self) -> list[int]:
        keys = self.live["id"].to_numpy()
        return [int(key) for key in keys[:: len(keys) // 200][:200]]

    def filtered_count(self) -> int:
        return int(self.live.filter(pc.field("tenant") < 100).num_rows)

    def nearest(self) -> list[int]:
        """The ten keys nearest to the vector of ones."""
        vectors = self.live["vec"].combine_chunks().flatten().to_numpy().reshape(-1, DIMENSION)
        order = np.argsort(((vectors - 1) ** 2).sum(axis=1))[:10]
        return [int(key) for key in self.live["id"].to_numpy()[order]]


def generate(kind: str, rows: int, folder: Path) -> None:
    """Keys are interleaved over the segments. At NOW, 27% have expired and 10% are deleted."""
    rng = np.random.default_rng(7)
    (folder / "input").mkdir(parents=True, exist_ok=True)
    for index, keys in enumerate(np.array_split(rng.permutation(rows), SEGMENTS)):
        count = len(keys)
        expiry = int(NOW.timestamp() * 1e6) + rng.integers(-30 * DAY_MICROS, 70 * DAY_MICROS, count)
        suffix = pa.array(rng.integers(0, 10**6, count)).cast(pa.string())
        columns = {
            "id": np.sort(keys),
            "ttl": pa.array(expiry, pa.timestamp("us", "UTC"), mask=rng.random(count) < 0.1),
            "tenant": rng.integers(0, 1000, count, dtype=np.int32),
            "label": pc.binary_join_element_wise("sensor/reading", suffix, "-"),
        }
        if kind == "vectors":
            values = rng.standard_normal(count * DIMENSION, dtype=np.float32)
            columns["vec"] = pa.FixedSizeListArray.from_arrays(values, DIMENSION)
        else:
            columns["value"] = rng.standard_normal(count)
        path = folder / f"input/part-{index:02}.parquet"
        pq.write_table(pa.table(columns), path, compression="zstd")
    deletes = pa.table({"id": rng.choice(rows, rows // 10, replace=False)})
    pq.write_table(deletes, folder / "deletes.parquet")


def load(kind: str, scale: float, work: Path) -> Workload:
    rows = int(ROWS[kind] * scale)
    folder = work / f"{kind}-{rows}"
    if not (folder / "deletes.parquet").exists():
        generate(kind, rows, folder)
    parts = [pq.read_table(path) for path in sorted((folder / "input").iterdir())]
    deletes = pq.read_table(folder / "deletes.parquet")
    unexpired = pc.field("ttl").is_null() | (pc.field("ttl") > NOW)
    deleted = pc.field("id").isin(deletes["id"].combine_chunks())
    live = pa.concat_tables(parts).filter(unexpired & ~deleted).sort_by("id")
    return Workload(folder, parts, deletes, live)
