"""The flags that settle how ambiguous files are read."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epistock.data import ReadOptions


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """One flag for each field of `ReadOptions`."""
    group = parser.add_argument_group("files that are ambiguous")
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1252 or gb18030")


def read_options(arguments: argparse.Namespace) -> "ReadOptions":
    """What those flags say."""
    from epistock.data import ReadOptions

    return ReadOptions(encoding=arguments.encoding)
