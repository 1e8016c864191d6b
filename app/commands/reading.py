"""The flags that settle how ambiguous files are read."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epistock.data import ReadOptions


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """One flag for each field of `ReadOptions`."""
    group = parser.add_argument_group("files that are ambiguous")
    group.add_argument(
        "--encoding", metavar="NAME", help="the code page of files that are not Unicode: cp1252, gb18030, ..."
    )
    group.add_argument(
        "--decimal", metavar="MARK", help="point or comma: the decimal mark, which tells what 1,234 is"
    )
    group.add_argument("--date-order", metavar="ORDER", help="dmy or mdy: which comes first in 01/02/2020")


def read_options(arguments: argparse.Namespace) -> "ReadOptions":
    """What those flags say."""
    from epistock.data import ReadOptions

    return ReadOptions(
        encoding=arguments.encoding, decimal=arguments.decimal, date_order=arguments.date_order
    )
