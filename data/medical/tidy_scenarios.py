"""A fast reader for large scenario files in exactly the form that programs write.

It makes no Python string for each cell. Any other file, or one with an error, is left to the general reader.
"""

import re
from pathlib import Path

import numpy as np

from epistock.data.tabular.decoding import read_text
from epistock.data.tabular.limits import check_cells
from epistock.data.tabular.options import ReadOptions
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios

_PLAIN_NAME = re.compile(r"[a-z_]*\d+", re.ASCII | re.IGNORECASE)
_DECIMAL_POINT = re.compile(r"\.(?!\d{3}(?![\deE]))")  # A point that cannot be one between thousands.


def read_tidy_scenarios(path: Path, instance: Instance, options: ReadOptions) -> Scenarios | None:
    """The scenarios, or None unless the file is tidy: comma-separated, in the case's order and faultless."""
    labels = (*instance.hospitals, *instance.days)
    # A point in a label could be mistaken for proof of the decimal mark.
    if options.decimal == "," or any("." in label for label in labels) or not _starts_tidily(path):
        return None
    text = read_text(path, options.encoding)
    if '"' in text or ("." in text and not _DECIMAL_POINT.search(text)):
        return None
    header, *lines = text.rstrip("\r\n").split("\n")
    columns = header.rstrip("\r").split(",")
    has_probability = "probability" in columns
    if columns != ["scenario", *["probability"] * has_probability, "hospital", *instance.days] or not lines:
        return None
    check_cells(str(path), len(lines) * len(columns))
    fields = [
        ("scenario", "O"),
        *[("probability", "f8")] * has_probability,
        ("hospital", "O"),
        ("patients", "f8", (len(instance.days),)),
    ]
    try:
        rows = np.loadtxt(lines, np.dtype(fields), delimiter=",", comments=None, ndmin=1)
        blocks = rows.reshape(-1, len(instance.hospitals))
        names = blocks["scenario"][:, 0].tolist()
        is_tidy = (
            (blocks["hospital"] == np.array(instance.hospitals, dtype=object)).all()
            and all(
                (blocks[column] == blocks[column][:, :1]).all() for column in columns[: 1 + has_probability]
            )
            and all(map(_PLAIN_NAME.fullmatch, names))
            and len({name.lower().replace("_", "") for name in names}) == len(names)
        )
        probability = blocks["probability"][:, 0] if has_probability else None
        is_tidy = is_tidy and (probability is None or (probability <= 1).all())
        return Scenarios.of(instance, blocks["patients"], probability, names=names) if is_tidy else None
    except ValueError:  # This includes InputError, which the general reader will give with row and column.
        return None


def _starts_tidily(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(9) == b"scenario,"
    except (OSError, ValueError):
        return False
