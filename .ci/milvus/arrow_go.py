"""Check that arrow-go 17, the reader of Milvus's import, finds the right cells in an export."""

import tempfile
from pathlib import Path
from typing import Any

import birdwatcher
from common import ebbstore, require_equal, require_isolation, single
from kinds import KINDS, ROWS, Kind, fill


def printed_rows(output: bytes) -> list[dict[int, str]]:
    """The cells of each row, by field id. The tool may stop early, and still exit with 0."""
    rows: list[dict[int, str]] = []
    for line in output.decode().split("\n"):
        if line.startswith("entry found"):
            rows.append({})
        elif line.startswith("field "):
            name, _, cell = line.partition(": ")
            rows[-1][int(name.removeprefix("field "))] = cell
    return rows


def parse(kind: Kind, printed: str) -> Any:
    """A cell, from how Go prints it."""
    if printed == "<nil>":
        return None
    match kind.data_type:
        case "VARCHAR" | "TEXT":
            return printed
        case "BOOL":
            return {"true": True, "false": False}[printed]
        case "FLOAT":
            return single(float(printed))
        case "DOUBLE":
            return float(printed)
    is_bytes = printed.startswith("[")
    return bytes(map(int, printed.strip("[]").split())) if is_bytes else int(printed)


def check(folder: Path, nullable: bool, distinct: int) -> None:
    written, export = fill(folder, nullable, distinct), folder.with_suffix(".export")
    ebbstore("export-milvus", folder, export)
    found = sorted(printed_rows(birdwatcher.scan(export)), key=lambda row: int(row[100]))
    require_equal("the keys", [int(row[100]) for row in found], range(ROWS))
    for position, kind in enumerate(KINDS):
        values = [row[f"f{position}"] for row in written]
        require_equal(
            f"{kind.data_type} {kind.params}, nullable {nullable}",
            [parse(kind, row[101 + position]) for row in found],
            [value if value is None else kind.cell(value) for value in values],
        )


def main() -> None:
    require_isolation()
    with tempfile.TemporaryDirectory() as scratch:
        for nullable in (False, True):
            for distinct in (5, ROWS):
                check(Path(scratch, f"{nullable}-{distinct}"), nullable, distinct)
    print(f"{len(KINDS)} kinds of column, nullable and not, of {ROWS} rows each")


if __name__ == "__main__":
    main()
