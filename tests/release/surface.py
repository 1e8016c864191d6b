"""Everything that a user's program can name, as plain data. It uses public names only."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re

import pandas as pd

import epistock
from epistock.cli import main

MODULES = "epistock", "epistock.data", "epistock.figures", "epistock.benchmarks"
COMMANDS = "solve evaluate explain value sampling sweep reproduce bench init export solvers".split()  # noqa: SIM905


def arguments(function):
    """name: [its position or None, its default or None if it is required]."""
    found = {}
    for n, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        if not name.startswith("_") and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            default = None if each.default is each.empty else repr(each.default)
            default = default and re.sub(r"<class '.*\.(\w+)'>", r"\1", default)
            found[name] = [None if each.kind is each.KEYWORD_ONLY else n, default]
    return found


def members(kind):
    found = {field.name: {} for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for owner in (owner for owner in kind.__mro__[::-1] if owner.__module__.startswith("epistock")):
        for name in vars(owner):
            value = getattr(kind, name, None)
            found[name] = arguments(value) if inspect.isfunction(value) or inspect.ismethod(value) else {}
    found = {name: value for name, value in found.items() if not name.startswith("_")}
    return {**found, "()": arguments(kind)} if inspect.isfunction(kind.__init__) else found


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            describe = members if inspect.isclass(value) else arguments if callable(value) else lambda _: {}
            found[f"{module.__name__}.{name}"] = describe(value)
    return found


def options():
    return {
        name: {field.name: {} for field in dataclasses.fields(backend.options)}
        for name, backend in epistock.backends().items()
    }


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([str(word) for word in words])
    return text.getvalue()


def flags():
    return {
        command: {flag: {} for flag in re.findall(r"^  (--[\w-]+)", printed(command, "--help"), re.MULTILINE)}
        for command in COMMANDS
    }


def keys(value, depth=2):
    return (
        {key: keys(item, depth - 1) for key, item in value.items()}
        if depth and isinstance(value, dict)
        else {}
    )


def outputs(case, folder):
    """The keys of what each command prints and writes. `case` is a small medical one."""
    few = "--scenarios", 2, "--json", "--quiet"
    runs = {
        "solve": ("solve", case, *few, "--out", folder / "medical"),
        "smoothed": ("solve", case, *few, "--smoothing", 1),
        "farmer": ("solve", "farmer", "--json", "--out", folder / "farmer"),
        "evaluate": ("evaluate", case, *few, "--plan", folder / "medical" / "storage.csv"),
        "value": ("value", case, *few),
        "explain": ("explain", case, *few),
        "sweep": ("sweep", case, *few, "--over", "seed", "--values", "1", "2"),
    }
    found = {name: keys(json.loads(printed(*words))) for name, words in runs.items()}
    for path in sorted(folder.glob("*/*")):
        name = f"{path.parent.name}/{path.name}"
        if path.suffix == ".csv":
            found[name] = {column: [n, None] for n, column in enumerate(pd.read_csv(path).columns)}
        else:
            found[name] = keys(json.loads(path.read_text("utf-8"))) if path.suffix == ".json" else {}
    return found


def components():
    """The Pyomo components that a `customize` function can use, with their kinds."""
    model = epistock.problem("wuhan", scenarios=1).scenario_model()
    return {part.name: {part.ctype.__name__: {}} for part in model.component_objects()}


def iterations(case):
    """The columns of each backend's history, and the keys that `watch` sees."""
    found = {}
    for name in epistock.backends():
        seen = {}
        settings = {"options": {"max_iterations": 1}, "fair": False, "progress": False}
        result = epistock.solve(
            case,
            scenarios=2,
            solver=name,
            watch=lambda _, step, seen=seen: seen.update(step.state),
            **settings,
        )
        found[name] = {"history": {column: {} for column in result.history}, "state": keys(seen, 1)}
    return found
