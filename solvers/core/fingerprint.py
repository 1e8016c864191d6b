"""A digest of a problem's numbers, by which a checkpoint knows its own problem."""

import hashlib
import zlib
from collections.abc import Iterator

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.instance import PARAMETERS
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Problem
from epistock.solvers.parallel.communicator import Communicator


def fingerprint(problem: Problem, comm: Communicator) -> str:
    """The same however the scenarios are shared among the ranks. This is collective."""
    if not isinstance(problem, MedicalProblem):
        digests = _general(problem.form)
    elif problem.customize:
        digests = (a + b for a, b in zip(_medical(problem), _general(problem.form), strict=True))
    else:
        digests = _medical(problem)
    return hashlib.sha256(b"".join(comm.gather(b"".join(digests)))).hexdigest()


def _digest(*parts: object) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.digest()


def _medical(problem: MedicalProblem) -> Iterator[bytes]:
    case = problem.instance
    # A user's function is known by its values, rounded because machines differ in the last digit.
    shortage, demand = np.meshgrid(np.geomspace(1e-3, 1e5, 41), [1.0, 30.0, 1000.0])
    with np.errstate(all="ignore"):
        curves = [
            [f"{value:.8g}" for value in penalty(shortage, demand).flat] for penalty in problem.penalties
        ]
    pieces = [len(penalty.pieces) for penalty in problem.penalties]
    numbers = [getattr(case, name) for name in PARAMETERS]
    shared = _digest(case.shape, case.kinds, float(problem.mu), curves, pieces, *numbers)
    for scenario in zip(
        problem.probability.tolist(), problem.scenarios.patients, problem.prices, strict=True
    ):
        yield _digest(shared, *scenario)


def _general(form: MatrixForm) -> Iterator[bytes]:
    """Numbers go by name and blanks are left out, since a rank has only its own scenarios' rows and columns."""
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
        yield _digest(*parts)
