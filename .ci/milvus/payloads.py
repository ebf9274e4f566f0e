"""Check that pyarrow finds in each payload the cells that Milvus's format asks for."""

import struct
import tempfile
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from common import ebbstore, require_equal
from kinds import KINDS, ROWS, fill


def payload(log: Path) -> Any:
    """The Parquet file within a binlog of one event."""
    content = log.read_bytes()
    (descriptor_length,) = struct.unpack_from("<i", content, 13)
    return pq.ParquetFile(pa.BufferReader(content[4 + descriptor_length + 33 :]))


def check(folder: Path, nullable: bool, distinct: int) -> set[str]:
    """Write a column of each kind, with so many distinct values. Return the encodings seen."""
    rows = fill(folder, nullable, distinct)
    ebbstore("flush", folder)

    def column(field_id: int) -> Any:
        (log,) = folder.glob(f"insert_log/*/*/*/{field_id}/*")
        file = payload(log)
        encodings.update(file.metadata.row_group(0).column(0).encodings)
        return file.read()

    encodings: set[str] = set()
    require_equal("the keys", column(100)[0].to_pylist(), range(ROWS))
    require_equal("distinct RowIDs", [len(set(column(0)[0].to_pylist()))], [ROWS])
    for position, kind in enumerate(KINDS):
        what = f"{kind.data_type} {kind.params}, nullable {nullable}"
        table = column(101 + position)
        values = [row[f"f{position}"] for row in rows]
        require_equal(
            what, table[0].to_pylist(), [v if v is None else kind.cell(v) for v in values]
        )
        stored = table.schema.field(0)
        expected: tuple[Any, ...] = (kind.arrow, nullable, None)
        if nullable and "dim" in kind.params:
            expected = (pa.binary(), True, {b"dim": str(kind.params["dim"]).encode()})
        require_equal(what, [(stored.type, stored.nullable, stored.metadata or None)], [expected])

    written = column(1)[0][0].as_py()
    ebbstore("delete", folder, "--filter", "id < 100")
    ebbstore("flush", folder)
    (log,) = folder.glob("delta_log/*/*/*/*")
    deletes = [(row["pk"], row["ts"] > written) for row in payload(log).read().to_pylist()]
    require_equal("the deletes", deletes, [(key, True) for key in range(100)])
    return encodings


def main() -> None:
    encodings: set[str] = set()
    with tempfile.TemporaryDirectory() as scratch:
        for nullable in (False, True):
            for distinct in (5, ROWS):
                encodings |= check(Path(scratch, f"{nullable}-{distinct}"), nullable, distinct)
    print(f"{len(KINDS)} kinds of column, nullable and not, in {', '.join(sorted(encodings))}")


if __name__ == "__main__":
    main()
