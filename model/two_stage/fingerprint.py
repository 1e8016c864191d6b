"""A digest of a problem's numbers, by which a checkpoint knows its own problem."""

import hashlib
import zlib
from collections.abc import Iterator

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm


def digest(*parts: object) -> bytes:
    """The SHA-256 of arrays and other values."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return hashed.digest()


def form_digests(form: MatrixForm) -> Iterator[bytes]:
    """A digest of each scenario. Numbers go by name without blanks, since ranks may differ in rows and columns."""
    columns, rows = (
        np.array([zlib.crc32(str(name).encode()) for name in names], np.uint64)
        for names in (form.column_names, form.row_names)
    )
    entries = rows[form.entry_rows] << np.uint64(32) | columns[form.entry_columns]
    tables: list[tuple[Array, Array, float]] = [
        (columns, form.cost, 0),
        (columns, form.lower, 0),
        (columns, form.upper, 0),
        (columns, (form.upper != form.lower) & form.integer, 0),
        (entries, form.entry_values, 0),
        (rows, form.row_lower, -np.inf),
        (rows, form.row_upper, np.inf),
        *((columns[term.columns], term.weight, 0) for term in form.convex),
    ]
    orders = [np.argsort(keys, kind="stable") for keys, _, _ in tables]
    for k, chance in enumerate(form.probability.tolist()):
        parts = [chance, float(form.constant[k]) + 0.0, columns[: form.plan_size]]
        for (keys, values, blank), order in zip(tables, orders, strict=True):
            given = order[values[k, order] != blank]
            parts += [keys[given], values[k, given] + 0.0]
        if form.expected:
            parts += [list(form.expected.names), form.expected.limit[k] + 0.0]
        yield digest(*parts)
