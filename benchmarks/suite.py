"""A suite: which problems, which solvers and which rules, read from a TOML file or a dict like it."""

import dataclasses
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epistock.benchmarks.entries import Contestant, Task
from epistock.benchmarks.machine import memory_gb, mpiexec
from epistock.data import BUNDLED
from epistock.data.smps.files import stochastics_files
from epistock.model.errors import InputError, check_count, check_number, unknown
from epistock.solvers.backend import Backend
from epistock.solvers.core.run import usable_cores

FORMAT = 1
FOLDER = Path(__file__).parent / "suites"

SuiteLike = str | os.PathLike[str] | Mapping[str, Any]

_SIZES = ("scenarios", "hospitals", "supplies", "days")
_PROBLEM_KEYS = (
    "label",
    "case",
    *_SIZES,
    "seed",
    "band",
    "uncertainty",
    "penalty",
    "smoothing",
    "budget",
    "risk",
    "warehouses",
    "service_level",
    "customize",
    "model_settings",
    "solvers",
)
_SOLVER_KEYS = ("label", "solver", "options", "ranks", "workers", "out")


@dataclass(frozen=True)
class Rules:
    """The limits and settings that apply to every solver. Times are in seconds."""

    gap: float = 1e-6
    time_limit: float = 600.0
    grace: float | None = None
    """How long after the time limit a run may take to evaluate its last plan, before it is killed."""
    setup_limit: float = 300.0
    """The seconds allowed for the imports, the warm-up and any compilation."""
    memory_gb: float = field(default_factory=lambda: round(0.75 * memory_gb(), 1))
    cores: int = field(default_factory=usable_cores)
    repeats: int = 3
    repeat_below: float = 20.0
    skip_after_limit: bool = False

    def __post_init__(self) -> None:
        for name in ("time_limit", "setup_limit", "memory_gb"):
            check_number(name, getattr(self, name), 0, above=True)
        for name in ("gap", "repeat_below", "kill_after"):
            check_number(name, getattr(self, name), 0)
        check_count("repeats", self.repeats)
        if check_count("cores", self.cores) > usable_cores():
            raise InputError(f"cores is {self.cores}, but this machine offers {usable_cores()}. Lower it.")
        if not isinstance(self.skip_after_limit, bool):
            raise InputError(f"skip_after_limit must be true or false, not {self.skip_after_limit!r}.")

    @property
    def kill_after(self) -> float:
        """The hard limit on a run's time."""
        grace = 10 + self.time_limit / 10 if self.grace is None else check_number("grace", self.grace, 0)
        return self.time_limit + grace


@dataclass(frozen=True)
class Suite:
    """Every contestant runs every task, unless the task names its own."""

    name: str
    title: str
    rules: Rules
    tasks: tuple[Task, ...]
    contestants: tuple[Contestant, ...]
    published: tuple[dict[str, Any], ...]
    """Times from elsewhere, to show beside the measured ones."""


def bundled() -> list[str]:
    """The names of the suites that come with the package."""
    return sorted(file.stem for file in FOLDER.glob("*.toml"))


def load_suite(source: SuiteLike, quick: bool = False, **overrides: Any) -> Suite:
    """Read and check a suite. `overrides` replace its rules."""
    if isinstance(source, Mapping):
        return _suite(source, "suite", Path(), quick, overrides)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"suite must be a bundled name, a TOML file or a dict, not {type(source).__name__}.")
    path = FOLDER / f"{source}.toml" if source in bundled() else Path(source)
    if path.is_dir():
        return _suite(_smps_suite(path), path.resolve().name, None, quick, overrides)
    if not path.suffix and not path.is_file():
        raise InputError(
            f"{unknown('suite', source, bundled())} Or give a TOML file, or a folder of SMPS problems."
        )
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
        return _suite(table, path.stem, None if path.parent == FOLDER else path.parent, quick, overrides)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{source} is not valid TOML in UTF-8: {error}.") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _smps_suite(folder: Path) -> dict[str, Any]:
    """The general backends on every SMPS problem in `folder`."""
    files = stochastics_files(folder)
    if not files:
        raise InputError(f"{folder} holds no SMPS problem. Each needs a .cor, a .tim and a .sto file.")
    problems = [
        {"label": file.relative_to(folder).as_posix(), "case": str(file.absolute())} for file in files
    ]
    solvers = ["highs", "benders", "ph", "mpisppy"]
    return {"title": "SMPS problems", "time_limit": 60, "problems": problems, "solvers": solvers}


def _suite(
    table: Mapping[str, Any], name: str, home: Path | None, quick: bool, overrides: dict[str, Any]
) -> Suite:
    rule_keys = [each.name for each in dataclasses.fields(Rules)]
    keys = ["title", *rule_keys, "problems", "solvers", "published"]
    _check_keys("the suite", table, ["format", *keys, "quick"])
    if table.get("format", FORMAT) != FORMAT:
        raise InputError(f"This suite has format {table['format']!r}, and this epistock reads {FORMAT}.")
    if quick:
        if "quick" not in table:
            raise InputError("This suite has no [quick] table. Add one, or choose sizes and a time limit.")
        table = {**table, **_check_keys("[quick]", table["quick"], keys)}
        name = f"{name}-quick"
    rules = Rules(**{**{key: table[key] for key in rule_keys if key in table}, **overrides})
    tasks = [task for entry in _entries(table, "problems", "case") for task in _tasks(entry, home)]
    contestants = [_contestant(entry, home, rules.cores) for entry in _entries(table, "solvers", "solver")]
    _check_unique("problems", [task.title for task in tasks])
    labels = [each.label for each in contestants]
    _check_unique("solvers", labels)
    if unknown_labels := {label for task in tasks for label in task.solvers} - set(labels):
        raise unknown("solver label", unknown_labels.pop(), labels)
    published = map(_published, _entries(table, "published", "label") if table.get("published") else ())
    title = _label(table.get("title", f"Benchmark {name}"))
    return Suite(name, title, rules, tuple(tasks), tuple(contestants), tuple(published))


def _entries(table: Mapping[str, Any], key: str, main: str) -> list[Mapping[str, Any]]:
    """A list of tables. A bare value stands for a table with only its `main` key."""
    entries = table.get(key)
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"The suite needs a list of {key}. Add a [[{key}]] table with a {main}.")
    entries = [entry if isinstance(entry, Mapping) else {main: entry} for entry in entries]
    for number, entry in enumerate(entries, 1):
        if main not in entry:
            raise InputError(f"Entry {number} of {key} has no {main}. Add one.")
    return entries


def _tasks(entry: Mapping[str, Any], home: Path | None) -> Iterator[Task]:
    settings = dict(_check_keys("a problem", entry, _PROBLEM_KEYS))
    case = settings["case"]
    solvers = settings.pop("solvers", ())
    if not isinstance(solvers, list | tuple):
        raise InputError(f"A problem's solvers must be a list of their labels, not {solvers!r}.")
    solvers = tuple(map(_label, solvers))
    own_name = Path(case).stem if isinstance(case, str | os.PathLike) else getattr(case, "name", "case")
    label = _label(settings.pop("label", own_name))
    for key in ("band", "uncertainty") if case == "epidemic" else (*_SIZES[2:], "warehouses"):
        if key in settings:
            kind = "has no meaning for" if case == "epidemic" else "belongs only to"
            raise InputError(f"Problem '{label}': {key} {kind} the case 'epidemic'. Leave it out.")
    for key in ("case", "scenarios"):
        if case != "epidemic" and key in settings:
            settings[key] = _beside(home, settings[key])
    if isinstance(settings.get("customize"), str):
        settings["customize"] = _beside(home or FOLDER, settings["customize"])
    axes = [key for key in _SIZES if isinstance(settings.get(key), list | tuple | range)]
    if len(axes) > 1:
        raise InputError(f"Problem '{label}' lists both {axes[0]} and {axes[1]}. Vary one size in a problem.")
    if not axes:
        count = settings.get("scenarios")
        yield Task(label, "scenarios", count if isinstance(count, int) else None, settings, solvers)
        return
    axis = axes[0]
    for size in sorted(check_count(f"Each of the {axis}", size) for size in settings[axis] or [None]):
        yield Task(label, axis, size, {**settings, axis: size}, solvers)


def _contestant(entry: Mapping[str, Any], home: Path | None, cores: int) -> Contestant:
    _check_keys("a solver", entry, _SOLVER_KEYS)
    solver = entry["solver"]
    options = entry.get("options", {})
    if not isinstance(solver, str | Backend):
        raise InputError(f"solver must be a name, FILE.py:NAME or an epistock.Backend, not {solver!r}.")
    if not isinstance(options, Mapping):
        raise InputError('options must be a table, such as { method = "ipm" }.')
    name = solver.name if isinstance(solver, Backend) else solver.rpartition(":")[2]
    label = _label(entry.get("label", " ".join([name, *(f"{key}={options[key]}" for key in options)])))
    if isinstance(solver, str) and ":" in solver:
        solver = f"{_beside(home, solver.rpartition(':')[0])}:{name}"
    ranks = entry.get("ranks", 1)
    ranks = (cores if mpiexec() else 1) if ranks == "all" else check_count('ranks, unless "all",', ranks)
    workers = check_count("workers", entry.get("workers", max(1, cores // ranks)))
    if ranks * workers > cores:
        raise InputError(f"Solver '{label}' asks for {ranks} ranks x {workers} workers on {cores} cores.")
    if not isinstance(out := entry.get("out", False), bool):
        raise InputError(f"Solver '{label}': out must be true or false, not {out!r}.")
    return Contestant(label, solver, dict(options), ranks, workers, out)


def _published(entry: Mapping[str, Any]) -> dict[str, Any]:
    keys = "label", "problem", "source", "seconds"
    if set(_check_keys("a published row", entry, keys)) != set(keys):
        raise InputError(f"A published row needs all of: {', '.join(keys)}.")
    if not isinstance(entry["seconds"], Mapping) or not all(str(n).isdecimal() for n in entry["seconds"]):
        raise InputError('Published seconds go by size, as in { 20 = 0.9, 1000 = "failed" }.')
    seconds = {
        str(size): value if isinstance(value, str) else check_number("A published time", value, 0, above=True)
        for size, value in entry["seconds"].items()
    }
    return {**{key: _label(entry[key]) for key in keys[:3]}, "seconds": seconds}


def _beside(home: Path | None, name: Any) -> Any:
    """A file that a suite names is looked for beside the suite. Bundled names come first."""
    if home is None or not isinstance(name, str) or name in (*BUNDLED, "farmer", "nominal"):
        return name
    return str((home / name).absolute())


def _label(text: object) -> str:
    if not (isinstance(text, str) and text[:1].isalnum() and text.isprintable()):
        raise InputError(f"A label must be one line that starts with a letter or a digit, not {text!r}.")
    return text.strip()


def _check_keys(what: str, table: Any, keys: Iterable[str]) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of keys and values.")
    if unknown_keys := set(table) - set(keys):
        raise unknown(f"key of {what},", unknown_keys.pop(), keys)
    return table


def _check_unique(what: str, names: list[str]) -> None:
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise InputError(f"Two {what} are called '{repeated[0]}'. Give each its own label.")
