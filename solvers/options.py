"""The options of a backend: how they are declared, and how they are read from text."""

import math
import typing
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from epistock.model.errors import InputError, unknown

_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def option(default: Any, help: str, low: float = 0, high: float = math.inf) -> Any:
    """A field of an `Options` subclass. A number must lie between `low` and `high`."""
    return field(default=default, metadata={"help": help, "low": low, "high": high})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that every backend has. A backend adds its own in a subclass, made with `option`."""

    max_iterations: int | None = option(None, "stop after this many iterations", low=1)


def read_options(kind: type[Options], given: Mapping[str, Any], solver: str) -> Options:
    """The options of `solver`, from values or from their text on the command line."""
    declared = {each.name: each for each in fields(kind)}
    types = typing.get_type_hints(kind)
    values = {}
    for key, value in given.items():
        name = key.replace("-", "_")
        if name not in declared:
            raise unknown(f"option of the solver {solver},", key, declared)
        values[name] = _convert(name, value, types[name], declared[name].metadata)
    return kind(**values)


def _convert(name: str, value: Any, kind: Any, limits: Mapping[str, Any]) -> Any:
    text = str(value).strip()
    if type(None) in typing.get_args(kind):
        if value is None:
            return None
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is Literal or kind is bool:
        choices = _TRUTH if kind is bool else {choice: choice for choice in typing.get_args(kind)}
        if text.lower() not in choices:
            raise unknown(f"value of the option {name},", value, choices)
        return choices[text.lower()]
    if kind not in (int, float):
        return text if kind is str else value
    low = limits.get("low", -math.inf)
    high = limits.get("high", math.inf)
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not (math.isfinite(number) and low <= number <= high) or (kind is int and not number.is_integer()):
        noun = "whole number" if kind is int else "number"
        wanted = f"of at least {low:g}" + (f" and at most {high:g}" if math.isfinite(high) else "")
        raise InputError(f"The option {name} must be a {noun} {wanted}, not '{value}'.")
    return kind(number)
