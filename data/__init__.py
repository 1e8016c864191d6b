"""Bundled cases, and files in and out."""

from epistock.data.options import ReadOptions
from epistock.data.plain import (
    BUNDLED,
    load_case,
    read_plan,
    read_scenarios,
    write_case,
    write_scenarios,
    write_table,
)
from epistock.data.staging import check_destination, staged_file, staged_folder

__all__ = [
    "BUNDLED",
    "ReadOptions",
    "check_destination",
    "load_case",
    "read_plan",
    "read_scenarios",
    "staged_file",
    "staged_folder",
    "write_case",
    "write_scenarios",
    "write_table",
]
