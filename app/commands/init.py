"""Write an editable copy of a case, to fill in with your own hospitals."""

import argparse

from epistock.commands.reading import add_reading_arguments, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="DIR", help="a new folder, or NAME.xlsx for a workbook")
    parser.add_argument(
        "--from", dest="case", default="wuhan", metavar="CASE", help="the case to copy (wuhan)"
    )
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from epistock import data

    data.write_case(data.load_case(arguments.case, read_options(arguments)), arguments.path)
    # Bare, the name of a bundled case would not mean the copy.
    path = f"./{arguments.path}" if arguments.path in data.BUNDLED else arguments.path
    argument = f'"{path}"' if " " in path else path
    print(f"Written to {path}. Edit its tables, then run: epistock solve {argument}")
    return 0
