"""Bundled cases, and files in and out.

Every table is read along one path: a file or DataFrame becomes a `Sheet` of cells, the `Table` is found in
it, its `Layout` says which labels each value has, and `joining` matches those to the case.
"""

from epistock.data.medical.case_reading import BUNDLED, case_from_tables, load_case
from epistock.data.medical.case_writing import case_to_tables, write_case
from epistock.data.medical.plans import read_plan
from epistock.data.medical.scenario_files import read_scenarios, write_scenarios
from epistock.data.staging import (
    check_destination as check_destination,
    staged_file as staged_file,
    staged_folder as staged_folder,
)
from epistock.data.tabular.csv_writing import write_table
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.workbook_writing import write_workbook

__all__ = [
    "BUNDLED",
    "ReadOptions",
    "case_from_tables",
    "case_to_tables",
    "load_case",
    "read_plan",
    "read_scenarios",
    "write_case",
    "write_scenarios",
    "write_table",
    "write_workbook",
]
