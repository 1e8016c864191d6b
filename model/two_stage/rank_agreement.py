"""A check that MPI ranks build the same scenarios as one process would."""

import hashlib
import itertools
import pickle
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from epistock.model.errors import InputError
from epistock.model.two_stage.matrix_form import MatrixForm

# A random draw can repeat by chance, so several scenarios are tried if they are quick to build.
_MOST_TRIALS = 30
_TRIAL_SECONDS = 0.25


def find_disagreement(
    forms: Mapping[str, MatrixForm],
    build: Callable[[str], MatrixForm],
    namespace: Mapping[str, Any],
    gather: Callable[[Any], list[Any]],
) -> str | None:
    """The name of a scenario whose data depends on who builds it or when, if one is found. This is collective.

    Each rank builds its own `forms` again, which reveals a shared random stream or a counter. If the data in the
    model file's `namespace` differs between ranks, as after an unseeded draw, all ranks build the same scenarios.
    """
    digests = [(name, _digest(forms[name])) for name in itertools.islice(forms, _MOST_TRIALS)]
    ranks = gather((_data_digest(namespace), [name for name, _ in digests]))
    is_data_shared = len({data for data, _ in ranks}) == 1
    trials = itertools.cycle(forms if is_data_shared else [name for _, names in ranks for name in names])
    end = time.perf_counter() + _TRIAL_SECONDS
    for name in itertools.islice(trials, _MOST_TRIALS):
        try:
            digests.append((name, _digest(build(name))))
        except InputError:  # it was built once, so the creator has used something up
            digests.append((name, b""))
        if time.perf_counter() > end:
            break
    first: dict[str, bytes] = {}
    built = itertools.chain.from_iterable(gather(digests))
    return next((name for name, digest in built if first.setdefault(name, digest) != digest), None)


def _digest(form: MatrixForm) -> bytes:
    """The numbers go by name and in single precision, since the order of a Python set differs between ranks."""
    columns = np.argsort(form.column_names)
    rows = np.argsort(form.row_names)
    entries = np.lexsort((np.argsort(columns)[form.entry_columns], np.argsort(rows)[form.entry_rows]))
    numbers = [form.probability, form.constant, form.entry_values[0, entries]]
    numbers += [values[0, columns] for values in (form.cost, form.lower, form.upper)]
    numbers += [values[0, rows] for values in (form.row_lower, form.row_upper)]
    return hashlib.sha256(np.concatenate(numbers).clip(-1e30, 1e30).astype(np.float32).tobytes()).digest()


def _data_digest(namespace: Mapping[str, Any]) -> bytes:
    digest = hashlib.sha256()
    for name, value in namespace.items():
        is_data = isinstance(value, Real | list | tuple | dict) or hasattr(type(value), "__array__")
        if is_data and not name.startswith("__"):
            with suppress(Exception):  # a container may hold anything
                digest.update(pickle.dumps(value))
    return digest.digest()
