"""The errors that users are meant to read."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message names the cause and the mend; the command line exits with status 2."""


class CannotSolveError(InputError):
    """The chosen backend does not handle this kind of problem."""


class NotInstalledError(InputError):
    """The chosen backend needs a package that is missing."""


class WriteError(InputError):
    """The system refused a write, and all that it had replaced was put back."""

    def __str__(self) -> str:
        return self.saying("Earlier files there are unchanged.")

    def saying(self, state: str) -> str:
        """The message, with this sentence on the state of the files."""
        advice = "Check free space and permissions, and that no spreadsheet has the file open."
        return f"{self.args[0]}. {state} {advice}"


class SolverError(RuntimeError):
    """A backend failed, or returned something that the certificate refutes."""


class WrongBoundError(SolverError):
    """A backend claimed a lower bound that a feasible plan refutes."""


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    known = list(choices)
    lowered = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean '{lowered[nearest[0]]}'?" if nearest else ""
    listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return InputError(f"Unknown {what} '{name}'.{hint} Choose from: {listed or '(none)'}.")


def check_number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float from `low` (or strictly `above` it) to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return number
    wanted = f"above {low:g}" if above else f"of at least {low:g}"
    if math.isfinite(high):
        wanted += f" and at most {high:g}"
    raise InputError(f"{name} must be a number {wanted}, not {value!r}.")


def check_count(name: str, value: object, low: int = 1) -> int:
    """`value` as a whole number of at least `low`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {low}, not {value!r}.")
