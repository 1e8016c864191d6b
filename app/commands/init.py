"""Write a case to edit: a copy of another, or a new one around a published table of patients."""

import argparse

import epistock
from epistock.commands.arguments import add_reading_arguments, keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="DIR", help="a new folder, or NAME.xlsx for a workbook")
    parser.add_argument("--from", dest="case", metavar="CASE", help="the case to copy (wuhan)")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from epistock.epidemics import write_new_case

    if summary := write_new_case(**keywords(arguments)):
        print(summary)
    # Bare, the name of a bundled case would not mean the copy.
    path = f"./{arguments.path}" if arguments.path in epistock.data.BUNDLED else arguments.path
    argument = f'"{path}"' if " " in path else path
    if arguments.patients and not arguments.case:
        print("The supplies, prices, limits and distances are assumptions. Replace them with your own.")
    print(f"Written to {path}. Edit its tables, then run: epistock solve {argument}")
    return 0
