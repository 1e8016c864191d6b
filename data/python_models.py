"""Loading a two-stage problem from a Python file that follows mpi-sppy's conventions."""

import ast
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from epistock.data.tabular.limits import unreadable
from epistock.model.errors import InputError, check_count, unknown
from epistock.model.two_stage.from_pyomo import PyomoProblem, blaming

FARMER = Path(__file__).parent / "cases" / "farmer.py"


def load_python_model(
    path: Path, scenarios: Any, seed: int | None, given: Mapping[str, Any], recipe: dict[str, Any]
) -> PyomoProblem:
    """Run the file, and pose the problem of its `scenario_creator`.

    `scenarios` is a count or names, and `given` holds values for the file's own settings.
    """
    file = str(path)
    module = run_file(path)
    names = list(scenarios) if _is_names(scenarios) else None
    count = len(names) if names else None if scenarios is None else check_count("scenarios", scenarios)
    settings, own = _declared_settings(module, file)
    if seed is not None and "seed" not in own:
        raise InputError(
            f"seed has no meaning for {file}, whose inparser_adder declares no `seed`. Leave it out."
        )
    flags = {"num_scens": count, "seed": None if seed is None else check_count("seed", seed, 0)}
    assigned = _assign(
        settings, own, given, {key: value for key, value in flags.items() if value is not None}, file
    )
    if len(factors := settings.get("branching_factors") or ()) > 1:
        raise InputError(f"{file}: its branching factors give more than two stages. Only two are solved.")

    if hasattr(module, "get_mpisppy_helper_object"):
        with blaming(file, hint=_hint(settings, own)):
            module = module.get_mpisppy_helper_object(settings)
    creator = getattr(module, "scenario_creator", None)
    if not callable(creator):
        raise InputError(f"{file}: there is no function scenario_creator(scenario_name). Define one.")
    # Some files need the count in kw_creator. In others kw_creator works it out, or reads the names from data.
    if settings.get("num_scens") is None:
        with suppress(InputError):
            settings.quick_assign(
                "num_scens", int, len(_names(module, file, factors[0] if factors else None))
            )
    if hasattr(module, "kw_creator"):
        with blaming(file, hint=_hint(settings, own)):
            creator = partial(creator, **module.kw_creator(settings))
    names = _names(module, file, settings.get("num_scens")) if names is None else names
    if not hasattr(module, "kw_creator"):
        keywords = {key: settings[key] for key in _keywords(creator) if key in assigned}
        creator = _with_count(partial(creator, **keywords), len(names))
    return PyomoProblem(path.stem, creator, names, recipe, file)


def from_function(creator: Callable[..., Any], scenarios: Any) -> PyomoProblem:
    """The problem of a `scenario_creator`, in the scenarios of these names or in this many."""
    if scenarios is None:
        raise InputError("A scenario_creator needs scenarios=: a list of their names, or how many there are.")
    names = list(scenarios) if _is_names(scenarios) else _numbered(check_count("scenarios", scenarios))
    return PyomoProblem(getattr(creator, "__name__", "model"), _with_count(creator, len(names)), names)


def run_file(path: Path) -> ModuleType:
    """A user's Python file as a fresh module."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        source = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    module: Any = ModuleType(f"epistock_model_{path.stem}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module  # dataclasses and pickle look for it there
    if path != FARMER and (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # so that it may import its neighbours
    with blaming(str(path)):
        exec(compile(source, str(path), "exec"), module.__dict__)
    return module


def _declared_settings(module: ModuleType, file: str) -> tuple[Any, list[str]]:
    """The `cfg` that mpi-sppy's driver would pass, and the names of the file's own settings in it."""
    from mpisppy.generic.parsing import add_decomp_args
    from mpisppy.utils.config import Config

    settings = Config()
    if hasattr(module, "inparser_adder"):
        with blaming(file):
            module.inparser_adder(settings)
    if not hasattr(module, "kw_creator"):  # then the creator's own keywords are settings too
        for key in _keywords(getattr(module, "scenario_creator", None)):
            settings.add_to_config(key, "a keyword of scenario_creator", _literal, None)
    own = list(settings)
    settings.proper_bundle_config()
    settings.EF_base()
    add_decomp_args(settings)
    return settings, own


def _hint(settings: Any, own: list[str]) -> str:
    """What to add to an error of the file's code, which a missing value has probably caused."""
    unset = ", ".join(key for key in own if settings[key] is None and key != "num_scens")
    hint = f". These settings have no value: {unset}. Give one with --set KEY=VALUE" if unset else ""
    return hint + ("." if settings.get("num_scens") else ". If it needs a count, give --scenarios N.")


def _assign(settings: Any, own: list[str], given: Any, flags: dict[str, int], file: str) -> set[str]:
    """Set the values, and return their keys. `flags` holds the values of --scenarios and --seed."""
    from pyomo.common.config import Bool

    if not isinstance(given, Mapping):
        raise InputError("model_settings must be a dict from the names of settings to their values.")
    assigned = set()
    for name, value in [*given.items(), *flags.items()]:
        key = name if name in settings else str(name).replace("-", "_")  # as mpi-sppy spells its flags
        if key not in (*own, "num_scens"):
            raise unknown(f"setting of {file},", name, own)
        if key == "num_scens":
            settings.num_scens_optional()
        try:
            # Python's own bool would read "false" as true.
            settings[key] = Bool(value) if settings._data[key]._domain is bool else value
        except ValueError as error:
            reason = str(error).splitlines()[-1].strip()
            raise InputError(f"{file}: the setting {key} cannot be {value!r} ({reason}).") from None
        if key in flags and settings[key] != flags[key]:
            raise InputError(f"{key} is given twice, as {value} and as {flags[key]}. Leave one out.")
        assigned.add(key)
    return assigned


def _keywords(creator: Any) -> list[str]:
    """The names of a creator's arguments, apart from the scenario's name and `num_scens`."""
    parameters = list(inspect.signature(creator).parameters) if callable(creator) else []
    return [name for name in parameters[1:] if name != "num_scens"]


def _literal(value: Any) -> Any:
    """Text from the command line as the Python literal that it spells, if it spells one."""
    with suppress(ValueError, SyntaxError):
        if isinstance(value, str):
            return ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    return value


def _names(module: ModuleType, file: str, count: int | None) -> list[Any]:
    advice = "Say how many scenarios there are, with --scenarios N."
    if not hasattr(module, "scenario_names_creator"):
        if count is None:
            raise InputError(f"{file}: there is no function scenario_names_creator(num_scens). {advice}")
        return _numbered(count)
    try:
        with blaming(file):
            parameters = list(inspect.signature(module.scenario_names_creator).parameters.values())
            has_default = bool(parameters) and parameters[0].default is not inspect.Parameter.empty
            arguments = [] if not parameters or (count is None and has_default) else [count]
            names = list(module.scenario_names_creator(*arguments))
    except InputError as error:
        if count is None:
            raise InputError(f"{advice} Without a number, scenario_names_creator fails: {error}") from None
        raise
    if count is not None and len(names) != count:
        raise InputError(
            f"{file}: scenario_names_creator gives {len(names)} names, not the {count} asked for."
        )
    return names


def _numbered(count: int) -> list[str]:
    return [f"scen{k}" for k in range(count)]


def _is_names(scenarios: Any) -> bool:
    return isinstance(scenarios, Iterable) and not isinstance(scenarios, str)


def _with_count(creator: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`creator`, with its argument `num_scens` filled in if it has one that is not bound yet."""
    is_bound = "num_scens" in getattr(creator, "keywords", ())
    wants = not is_bound and "num_scens" in inspect.signature(creator).parameters
    return partial(creator, num_scens=count) if wants else creator
