"""100 exact queries at once among vectors of 768 floats, beside faiss, both from Python."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from timing import Figures, Setup, Turn, expect, in_new_process, repeated

JOB = "100 exact queries at once, repeated, ms"
DIMENSION, QUERIES, TOP = 768, 100, 10


def vectors_and_queries(rows: int) -> tuple[np.ndarray, np.ndarray]:
    values = np.random.default_rng(7).standard_normal((rows + QUERIES, DIMENSION), np.float32)
    return values[:rows], values[rows:]


def check_nearest(system: str, found: np.ndarray, vectors: np.ndarray, queries: np.ndarray) -> None:
    exact = vectors.astype(np.float64)
    distances = (exact**2).sum(axis=1) - 2 * queries.astype(np.float64) @ exact.T
    expected = np.sort(np.argsort(distances, axis=1)[:, :TOP], axis=1)
    expect(system, "the wrong neighbours", int((np.sort(found, axis=1) != expected).sum()), 0)


def ebbstore_search(rows: int, out: Path, check: bool) -> Figures:
    import ebbstore

    vectors, queries = vectors_and_queries(rows)
    column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), DIMENSION)
    table = pa.table({"id": np.arange(rows), "vec": column})
    with ebbstore.create(out, like=table[:10], key="id") as collection:
        collection.insert(table)
        collection.flush()
        search = partial(collection.search, queries, top=TOP, fields="id")
        seconds = repeated(search)
        if check:
            found = search().to_arrow()["id"].to_numpy().reshape(QUERIES, TOP)
            check_nearest("ebbstore", found, vectors, queries)
    return {JOB: seconds}


def faiss_search(rows: int, kernel: str, check: bool) -> Figures:
    os.environ["OPENBLAS_CORETYPE"] = kernel
    import faiss

    vectors, queries = vectors_and_queries(rows)
    index = faiss.IndexFlatL2(DIMENSION)
    index.add(vectors)
    faiss.cvar.distance_compute_blas_threshold = 1
    seconds = repeated(lambda: index.search(queries, TOP))
    if check:
        check_nearest("faiss", index.search(queries, TOP)[1], vectors, queries)
    return {JOB: seconds}


def turns(setup: Setup) -> dict[str, Turn]:
    rows = int(100_000 * setup.scale)
    # OpenBLAS falls back to a slow kernel on a processor that is newer than itself.
    flags = Path("/proc/cpuinfo").read_text().split()
    needs = {"Haswell": "avx2", "Zen": "avx2", "SkylakeX": "avx512vl"}
    kernels = [kernel for kernel, flag in needs.items() if flag in flags] or [""]

    def fastest_faiss(out: Path, check: bool) -> Figures:
        return {JOB: min(in_new_process(faiss_search, rows, k, check)[JOB] for k in kernels)}

    return {"ebbstore": partial(in_new_process, ebbstore_search, rows), "faiss": fastest_faiss}
