"""List the solvers, what each can solve, and their options."""

import argparse
import dataclasses
import typing
from typing import Any

import epistock


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from epistock.record import to_json

    described = {name: describe(backend) for name, backend in epistock.backends().items()}
    if arguments.json:
        print(to_json(described))
        return 0
    for name, about in described.items():
        print(f"{name}: {about['summary']}")
        if not about["installed"]:
            print(f"  not installed. {about['install']}")
        mpi = "; runs under MPI" if about["mpi"] else ""
        print(f"  handles the medical LP, {', '.join(about['handles'])}{mpi}")
        if about["may_handle"]:
            print(f"  handles some {', '.join(about['may_handle'])}, and says why if it cannot")
        for key, option in about["options"].items():
            choices = "|".join(option["choices"]) or "VALUE"
            default = "" if option["default"] is None else f" (default {str(option['default']).lower()})"
            print(f"  --option {key}={choices}: {option['help']}{default}")
        print()
    print("auto, the default, picks the one that should be fastest among those that can solve the problem.")
    return 0


def describe(backend: "epistock.Backend") -> dict[str, Any]:
    """A backend's declaration as plain data."""
    types = typing.get_type_hints(backend.options)
    return {
        "summary": backend.summary,
        "installed": backend.is_installed,
        "install": " ".join(backend.requires.values()),
        "handles": [str(feature) for feature in epistock.Feature if feature in backend.handles],
        "may_handle": sorted(backend.may_handle),
        "mpi": backend.uses_mpi,
        "options": {
            field.name: {
                "default": field.default,
                "help": field.metadata.get("help", ""),
                "choices": _choices(types[field.name]),
            }
            for field in dataclasses.fields(backend.options)
        },
    }


def _choices(kind: Any) -> list[str]:
    if isinstance(kind, str):
        return [kind]
    if kind is bool:
        return ["true", "false"]
    return [word for part in typing.get_args(kind) for word in _choices(part)]
