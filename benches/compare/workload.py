"""The reference workloads as Parquet files, and the answers that every system must give."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# No row expires within two days of this, so every system agrees with it by its own clock.
TODAY = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
SEGMENTS = 16
DIMENSION = 128
DAY_MICROS = 86_400_000_000


@dataclass
class Workload:
    folder: Path

    def parts(self) -> list[pa.Table]:
        return [pq.read_table(path) for path in sorted((self.folder / "input").iterdir())]

    def deletes(self) -> pa.Table:
        return pq.read_table(self.folder / "deletes.parquet")

    def live(self, *columns: str) -> pa.Table:
        return pq.read_table(self.folder / "live.parquet", columns=list(columns) or None)

    def check(self, system: str, survivors: pa.Table) -> None:
        """Fail unless a system kept exactly the live rows, with all their values."""
        found, live = survivors.sort_by("id"), self.live()
        for name in live.column_names:
            if not found[name].cast(live[name].type).equals(live[name]):
                raise SystemExit(f"{system} disagrees on the column {name}")

    def sample_keys(self) -> list[int]:
        keys = self.live("id")["id"].to_numpy()
        return [int(key) for key in keys[:: len(keys) // 200][:200]]

    def filtered_count(self) -> int:
        return int(self.live("tenant").filter(pc.field("tenant") < 100).num_rows)

    def nearest(self) -> list[int]:
        """The ten keys nearest to the vector of ones."""
        live = self.live("id", "vec")
        vectors = live["vec"].combine_chunks().flatten().to_numpy().reshape(-1, DIMENSION)
        order = np.argsort(((vectors - 1) ** 2).sum(axis=1))[:10]
        return [int(key) for key in live["id"].to_numpy()[order]]


def expiries(rng: np.random.Generator, count: int, expired_share: float) -> pa.Array:
    """Up to 30 days past or 70 ahead. A tenth are NULL, and count for neither share."""
    past = rng.integers(-30 * DAY_MICROS, -2 * DAY_MICROS, count)
    ahead = rng.integers(2 * DAY_MICROS, 70 * DAY_MICROS, count)
    offsets = np.where(rng.random(count) < expired_share / 0.9, past, ahead)
    micros = int(TODAY.timestamp() * 1e6) + offsets
    return pa.array(micros, pa.timestamp("us", "UTC"), mask=rng.random(count) < 0.1)


def hex_digits(rng: np.random.Generator, count: int, width: int) -> pa.Array:
    digits = pa.py_buffer(rng.bytes(count * width // 2).hex().encode())
    return pa.Array.from_buffers(pa.binary(width), count, [None, digits]).cast(pa.string())


def generate(kind: str, rows: int, folder: Path) -> None:
    """Keys are interleaved over the segments. 27% of the rows have expired, and 10% are deleted."""
    rng = np.random.default_rng(7)
    keys = hex_digits(rng, rows, 32) if kind == "hashes" else pa.array(rng.permutation(rows))
    (folder / "input").mkdir(parents=True, exist_ok=True)
    count, parts = rows // SEGMENTS, []
    for index in range(SEGMENTS):
        suffix = pa.array(rng.integers(0, 10**6, count)).cast(pa.string())
        columns = {
            "id": keys.slice(index * count, count).sort(),
            "ttl": expiries(rng, count, 0.27),
            "tenant": rng.integers(0, 1000, count, dtype=np.int32),
            "label": pc.binary_join_element_wise("sensor/reading", suffix, "-"),
        }
        if kind == "vectors":
            values = rng.standard_normal(count * DIMENSION, dtype=np.float32)
            columns["vec"] = pa.FixedSizeListArray.from_arrays(values, DIMENSION)
        else:
            columns["value"] = rng.standard_normal(count)
        parts.append(pa.table(columns))
        pq.write_table(parts[-1], folder / f"input/part-{index:02}.parquet", compression="zstd")
    deletes = keys.take(rng.choice(rows, rows // 10, replace=False))
    pq.write_table(pa.table({"id": deletes}), folder / "deletes.parquet")
    unexpired = pc.field("ttl").is_null() | (pc.field("ttl") > TODAY)
    live = pa.concat_tables(parts).filter(unexpired & ~pc.field("id").isin(deletes)).sort_by("id")
    pq.write_table(live, folder / "live.parquet", compression="zstd")


def folder_for(kind: str, rows: int, work: Path) -> Path:
    return work / f"rows-{TODAY:%Y-%m-%d}" / f"{kind}-{rows}"


def load(kind: str, rows: int, work: Path) -> Workload:
    folder = folder_for(kind, rows, work)
    if not (folder / "ready").exists():
        generate(kind, rows, folder)
        (folder / "ready").touch()
    return Workload(folder)
