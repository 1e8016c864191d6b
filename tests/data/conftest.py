import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from epistock import data
from epistock.model.errors import InputError
from epistock.model.medical.instance import PARAMETERS


class EditableCase:
    """A copy of the Wuhan folder, with the edits that a user might make to it."""

    def __init__(self, folder):
        self.folder = Path(shutil.copytree(Path(data.__file__).parent / "cases" / "wuhan", folder))

    def path(self, table):
        return self.folder / f"{table}.csv"

    def rows(self, table):
        return list(csv.reader(self.path(table).read_text(encoding="utf-8").splitlines()))

    def save(self, table, rows, separator=",", encoding="utf-8"):
        with self.path(table).open("w", newline="", encoding=encoding) as file:
            csv.writer(file, delimiter=separator).writerows(rows)

    def set(self, table, row, column, text):
        """Rows and columns count from 1, as in a spreadsheet."""
        rows = self.rows(table)
        rows[row - 1][column - 1] = text
        self.save(table, rows)

    def rename(self, labels, **saving):
        for file in self.folder.glob("*.csv"):
            rows = [[labels.get(cell, cell) for cell in row] for row in self.rows(file.stem)]
            self.save(file.stem, rows, **saving)

    def load(self, **options):
        return data.load_case(self.folder, data.ReadOptions(**options))

    def error(self, **options):
        with pytest.raises(InputError) as caught:
            self.load(**options)
        return str(caught.value)


@pytest.fixture
def editable(tmp_path):
    return EditableCase(tmp_path / "case")


@pytest.fixture(scope="session")
def original():
    return data.load_case("wuhan")


@pytest.fixture(scope="session")
def assert_same_case():
    """Compares by label, since hospitals and supplies keep the order of their own tables."""

    def check(found, expected):
        assert sorted(found.hospitals) == sorted(expected.hospitals)
        assert found.days == expected.days
        kinds = [dict(zip(case.supplies, case.kinds, strict=True)) for case in (found, expected)]
        assert kinds[0] == kinds[1]
        for name in PARAMETERS:
            table = expected.table(name)
            np.testing.assert_array_equal(found.table(name).reindex_like(table), table, err_msg=name)

    return check
