"""Loading a two-stage problem from a Python file that follows mpi-sppy's conventions."""

import inspect
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from epistock.data.tabular.limits import unreadable
from epistock.model.errors import InputError, check_count
from epistock.model.two_stage.from_pyomo import PyomoProblem, blaming
from epistock.model.two_stage.mpisppy_import import without_log_files

FARMER = Path(__file__).parent / "cases" / "farmer.py"


def load_python_model(path: Path, scenarios: Any, seed: int | None, recipe: dict[str, Any]) -> PyomoProblem:
    """Run the file, and pose the problem of its `scenario_creator`. `scenarios` is a count or names."""
    file, module = str(path), _run(path)
    creator = getattr(module, "scenario_creator", None)
    if not callable(creator):
        raise InputError(f"{file}: there is no function scenario_creator(scenario_name). Define one.")
    names = None if scenarios is None or not _is_names(scenarios) else list(scenarios)
    count = len(names) if names else None if scenarios is None else check_count("scenarios", scenarios)
    settings = _settings(module, file, count, seed)
    if names is None:
        names = _names(module, file, settings.num_scens)
    settings.num_scens = len(names)
    if hasattr(module, "kw_creator"):
        with blaming(file), without_log_files():
            creator = partial(creator, **module.kw_creator(settings))
    else:
        creator = _told_count(creator, len(names))
    return PyomoProblem(path.stem, creator, names, recipe, file)


def from_function(creator: Callable[..., Any], scenarios: Any) -> PyomoProblem:
    """The problem of a `scenario_creator`, in the scenarios of these names or in this many."""
    if scenarios is None:
        raise InputError("A scenario_creator needs scenarios=: a list of their names, or how many there are.")
    names = list(scenarios) if _is_names(scenarios) else _numbered(check_count("scenarios", scenarios))
    return PyomoProblem(getattr(creator, "__name__", "model"), _told_count(creator, len(names)), names)


def _run(path: Path) -> ModuleType:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        source = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    module = ModuleType(f"epistock_model_{path.stem}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module  # dataclasses and pickle look for it there
    if path != FARMER and (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # so that it may import its neighbours
    with blaming(str(path)), without_log_files():
        exec(compile(source, str(path), "exec"), module.__dict__)
    return module


def _settings(module: ModuleType, file: str, count: int | None, seed: int | None) -> Any:
    """The `cfg` that mpi-sppy's driver would pass: the file's own options at their defaults."""
    from mpisppy.utils.config import Config

    settings = Config()
    if hasattr(module, "inparser_adder"):
        with blaming(file), without_log_files():
            module.inparser_adder(settings)
    if seed is not None and "seed" not in settings:
        raise InputError(
            f"seed has no meaning for {file}, whose inparser_adder declares no `seed`. Leave it out."
        )
    if settings.get("branching_factors") is not None and len(settings.branching_factors) > 1:
        raise InputError(f"{file}: its branching factors give more than two stages. Only two are solved.")
    settings.num_scens_optional()
    settings.popular_args()
    if count is not None:
        settings.num_scens = count
    if seed is not None:
        settings.seed = check_count("seed", seed, 0)
    return settings


def _names(module: ModuleType, file: str, count: int | None) -> list[Any]:
    advice = "Say how many scenarios there are, with --scenarios N."
    if not hasattr(module, "scenario_names_creator"):
        if count is None:
            raise InputError(f"{file}: there is no function scenario_names_creator(num_scens). {advice}")
        return _numbered(count)
    try:
        with blaming(file), without_log_files():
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


def _told_count(creator: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`creator`, with its argument `num_scens` filled in if it has one that is not bound yet."""
    is_bound = "num_scens" in getattr(creator, "keywords", ())
    wants = not is_bound and "num_scens" in inspect.signature(creator).parameters
    return partial(creator, num_scens=count) if wants else creator
