"""The `stream` workload of `benches/steady` on ClickHouse. Prints a line of JSON for each table.

ClickHouse reads the system's clock, so an hour of the stream takes a second, and the pause between
TTL merges is scaled to match. All the tables run side by side.
"""

import json
import statistics
import tempfile
import time
from dataclasses import dataclass, field
from typing import Any

from chdb.session import Session

HOURS = 480
ROWS = 1500
NEVER = "toDateTime('2100-01-01')"

EXPIRIES = {
    "fixed": "now() + 120",
    "spread": "now() + 1 + rand() % 240",
    "tiers": f"multiIf(rand() % 10 AS tier < 5, now() + 24, tier < 9, now() + 120, {NEVER})",
}
LAYOUTS = {
    "default": ("", ""),
    "a partition a day": ("PARTITION BY intDiv(toUInt32(ttl), 24)", ", ttl_only_drop_parts = 1"),
}
SETTINGS = """max_bytes_to_merge_at_max_space_in_pool = 33554432, merge_with_ttl_timeout = 4,
    max_number_of_merges_with_ttl_in_pool = 6, old_parts_lifetime = 20"""
WORDS = "the order was shipped late user asked about a refund for two items in cart today"
TEXT = f"""arrayStringConcat(arrayMap(n -> {WORDS.split()}[1 + intHash32(number * 30 + n) % 16],
    range(30)), ' ') || ' ' || hex(id)"""


@dataclass
class Table:
    name: str
    lifetimes: str
    layout: str
    seen: set[str] = field(default_factory=set)
    inserted: int = 0
    merged: int = 0
    most_parts: int = 0
    space: list[float] = field(default_factory=list)

    def create(self, session: Session) -> None:
        partitioning, settings = LAYOUTS[self.layout]
        session.query(f"""CREATE TABLE {self.name}
            (id Int64, tenant Int64, text String, ttl DateTime, vec Array(Float32) CODEC(NONE))
            ENGINE = MergeTree {partitioning} ORDER BY id TTL ttl SETTINGS {SETTINGS}{settings}""")

    def insert(self, session: Session, hour: int) -> None:
        session.query(f"""INSERT INTO {self.name}
            SELECT toInt64(bitShiftRight(number * 0x9E3779B97F4A7C15, 1)) AS id, id % 1000, {TEXT},
                {EXPIRIES[self.lifetimes]}, arrayMap(n -> rand(n) / 4294967296, range(128))
            FROM numbers({hour * ROWS}, {ROWS})""")

    def count_parts(self, parts: list[list[Any]], is_steady: bool) -> None:
        """Replaced parts stay listed for longer than an hour of the stream, so none is missed."""
        own = [part[1:] for part in parts if part[0] == self.name]
        for name, level, size, _ in own:
            if is_steady and name not in self.seen:
                self.inserted += int(size) if level == 0 else 0
                self.merged += int(size) if level > 0 else 0
            self.seen.add(name)
        if is_steady:
            self.most_parts = max(self.most_parts, sum(is_active for *_, is_active in own))

    def report(self) -> dict[str, object]:
        return {
            "lifetimes": self.lifetimes,
            "layout": self.layout,
            "written": round(1 + self.merged / self.inserted, 2),
            "stored, mean": round(statistics.mean(self.space), 2),
            "stored, most": round(max(self.space), 2),
            "parts, most": self.most_parts,
        }


def rows_of(session: Session, query: str) -> list[list[Any]]:
    lines = session.query(query, "JSONCompactEachRow").bytes().splitlines()
    return [json.loads(line) for line in lines]


def run(session: Session) -> None:
    cases = [(lifetimes, layout) for layout in LAYOUTS for lifetimes in EXPIRIES]
    tables = [Table(f"t{number}", *case) for number, case in enumerate(cases)]
    session.query("CREATE DATABASE stream ENGINE = Atomic")
    session.query("USE stream")
    for table in tables:
        table.create(session)
    start, lag = time.monotonic(), 0.0
    for hour in range(HOURS):
        early = start + hour - time.monotonic()
        time.sleep(max(early, 0))
        is_steady = hour >= HOURS // 2
        lag = max(lag, -early)
        parts = rows_of(
            session,
            "SELECT table, name, level, bytes_on_disk, active FROM system.parts WHERE rows > 0",
        )
        for table in tables:
            table.count_parts(parts, is_steady)
            if is_steady and hour % 4 == 0:
                query = f"SELECT count() / countIf(ttl > now()) FROM {table.name}"
                table.space.append(rows_of(session, query)[0][0])
            table.insert(session, hour)
    for table in tables:
        print(json.dumps(table.report()))
    version = rows_of(session, "SELECT version()")[0][0]
    print(json.dumps({"version": version, "most hours behind": round(lag, 1)}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Session(folder) as opened:
        run(opened)
