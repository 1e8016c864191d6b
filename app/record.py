"""`result.json`: a result, with all that is needed to repeat its run."""

import json
import math
from numbers import Integral
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

import epistock
from epistock.benchmarks.machine import library_versions
from epistock.cases import Source
from epistock.data.tabular.faults import notice
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.result import EVALUATE, Result

FORMAT_VERSION = 3
"""The newest. A record names the oldest format that can hold it, so that earlier releases still read it."""


def to_json(record: Any, indent: int | None = None) -> str:
    """Strict JSON: arrays become lists, NaN becomes null and an infinite limit the text "inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(plain(record), indent=indent, allow_nan=False, default=str)


def record_of(result: Result) -> dict[str, Any]:
    """What `result.json` holds."""
    problem = dict(result.problem.record())
    risk = result.problem.risk
    if risk:
        problem |= {"format_version": max(2, problem.get("format_version", 1)), "risk": risk.name}
        if type(risk) is not CVaR:
            problem["not_stored"] = [*problem.get("not_stored", ()), "risk"]
    if result.problem.draw and result.problem.draw.is_stratified:
        problem["format_version"] = 3
    return {
        "format_version": problem.pop("format_version", 1),
        **result.to_dict(),
        "settings": result.settings,
        "versions": {"epistock": epistock.__version__, "python": python_version(), **library_versions()},
        "history": result.history.to_dict("list"),
        "problem": problem,
    }


def rerun(path: Source, **changes: Any) -> Result:
    """Repeat the run that wrote `result.json` (or its folder), with `changes` to the arguments of `solve`.

    Python functions are not stored: pass your own `penalty`, `risk` or `customize` again. No file is written, so a
    checkpoint is used only if you pass it in `options`.

    Warning: if the result came from a Python model file, that file is run again, and a notice names it. It can
    do whatever Python can, so rerun only results that you trust.
    """
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        record = json.loads(file.read_text(encoding="utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"'{file}' was written by a newer epistock. Upgrade to read it.")
        described = record["problem"]
        settings = record["settings"]
        case, model = _restore(described)
        model = model | {name: described[name] for name in ("budget", "risk") if name in described}
        if "growth" in record:
            model["scenarios"] = "auto"
        if "fresh" in record:
            model["check"] = record["fresh"]["asked"]
        settings["options"] = dict(settings.get("options", {}))
        settings["options"].pop("checkpoint", None)
        solver = record["solver"]
        plan = record.get("first_stage") or record["storage"]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"'{file}' is not a result.json written by epistock ({error}).") from None
    if lacking := set(described.get("not_stored", ())) - set(changes):
        raise InputError(
            f"This run used Python code of yours, which is not stored. Pass {min(lacking)}= again."
        )
    stored = {name.replace("-", "_") for name, value in settings["options"].items() if value is not None}
    if "options" not in changes and stored & {"ph_options", "extensions", "rho_setter"}:
        raise InputError(
            "This run gave mpi-sppy options of its own, which can write files. Pass options= again."
        )
    if "case" not in changes and isinstance(case, str) and Path(case).suffix.lower() == ".py":
        notice(f"Running the Python model file {case}, which {file} names.")
    case = changes.pop("case", case)
    overruled = {"band", "uncertainty"} if changes.keys() & {"band", "uncertainty"} else set()
    wanted = changes.get("scenarios", 0)
    if not (isinstance(wanted, Integral) or (isinstance(wanted, str) and wanted == "auto")):
        overruled = {"seed", "sampling", "band", "uncertainty", "check"}
    model = {name: value for name, value in model.items() if name not in overruled}
    if solver == EVALUATE:
        kept = {name: settings[name] for name in ("gap", "workers", "fair")}
        return epistock.evaluate(case, plan, **{**model, **kept, **changes})
    if changes.get("solver", solver) != solver:
        settings["options"] = {}
    return epistock.solve(case, **{**model, "solver": solver, **settings, **changes})


def _restore(described: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    if "source" in described:
        return described["source"], described["arguments"]
    case = Instance(**described["case"], made_up=tuple(described.get("made_up", ())))
    stored = described["scenarios"]
    model = {"penalty": described["penalty"], "smoothing": described["smoothing"], "scenarios": stored}
    if stored == "nominal":
        return case, model
    if "count" in stored:
        draw = {name: stored[name] for name in ("seed", "sampling", "band", "uncertainty") if name in stored}
        return case, model | draw | {"scenarios": stored["count"]}
    origin = described.get("origin", "from a stored result")
    return case, model | {"scenarios": Scenarios.of(case, **stored, origin=origin)}
