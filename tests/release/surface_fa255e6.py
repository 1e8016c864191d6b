"""What fa255e6 adds to the surface of a831f62, as plain data. It uses public names only."""

import json
import re
from pathlib import Path

import pandas as pd

import epistock
from release import surface
from release.surface import names, options, printed

__all__ = ["components", "flags", "names", "options", "outputs"]

STORED = Path(__file__).parent / "stored_fa255e6"
DEPOTS = STORED / "depots"
SHELVES = STORED / "shelves"
PLAN = STORED / "storage.csv"


def flags():
    return {
        command: {flag: {} for flag in re.findall(r"^  (--[\w-]+)", printed(command, "--help"), re.MULTILINE)}
        for command in [*surface.COMMANDS, "simulate", "today", "scenarios"]
    }


def components():
    """The Pyomo components that a `customize` function can use, with their kinds and numbers of indices."""
    found = {}
    for name, case in {"wuhan": "wuhan", "depots": DEPOTS, "shelves": SHELVES}.items():
        model = epistock.problem(case, scenarios=1).scenario_model()
        found[name] = {
            part.name: {f"{part.ctype.__name__}/{part.dim()}": {}} for part in model.component_objects()
        }
    return found


def keys(value, depth=2):
    """The nested keys of JSON. A list of records has the keys of its first."""
    if isinstance(value, list) and value:
        return keys(value[0], depth)
    if depth and isinstance(value, dict):
        return {key: keys(item, depth - 1) for key, item in value.items()}
    return {}


def outputs(folder):
    """The keys of what each command prints and writes."""
    few = DEPOTS, "--scenarios", 2, "--json", "--quiet"
    printed("scenarios", DEPOTS, "--scenarios", 1, "--quiet", "--out", folder / "drawn.csv")
    runs = {
        "solve": ("solve", *few),
        "risk": ("solve", SHELVES, *few[1:], "--risk", "cvar:0.5:0.5"),
        "evaluate": ("evaluate", *few, "--plan", PLAN),
        "simulate": ("simulate", *few, "--plan", PLAN, "--actual", folder / "drawn.csv"),
        "today": ("today", *few, "--plan", PLAN, "--observed", STORED / "observed_day2.csv"),
        "value": ("value", SHELVES, *few[1:]),
        "explain": ("explain", *few),
        "sweep": ("sweep", SHELVES, *few[1:], "--over", "seed", "--values", "1", "2"),
        "sampling": ("sampling", SHELVES, *few[1:]),
    }
    found = {name: keys(json.loads(printed(*words, "--out", folder / name))) for name, words in runs.items()}
    for path in sorted(folder.rglob("*.*")):
        name = path.relative_to(folder).as_posix()
        if path.suffix == ".csv":
            found[name] = {column: [n, "column"] for n, column in enumerate(pd.read_csv(path).columns)}
        elif path.suffix == ".json":
            found[name] = keys(json.loads(path.read_text("utf-8")))
        else:
            found[name] = {}
    return found
