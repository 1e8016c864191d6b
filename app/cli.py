"""The command line. Exit status: 0 optimal, 1 stopped short or no solution, 2 bad input."""

import argparse
import difflib
import importlib
import os
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

import epistock
from epistock.commands.destination import telling_what_is_there
from epistock.model import interrupts
from epistock.model.errors import InputError, SolverError
from epistock.solvers.parallel import communicator

COMMANDS = (
    "solve",
    "evaluate",
    "simulate",
    "today",
    "explain",
    "value",
    "sampling",
    "sweep",
    "reproduce",
    "bench",
    "init",
    "scenarios",
    "export",
    "solvers",
)
"""Modules of `epistock.commands`. Each has a docstring, `add_arguments(parser)` and `run(arguments)`."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Without `argv` it runs this process's own command line."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label that the console cannot show must not end the run
            stream.reconfigure(errors="backslashreplace")
    with interrupts.listening() as listener:
        status = _exit_status(list(sys.argv[1:] if argv is None else argv), listener)
    # A normal exit would wait for a solver that was abandoned. MPI needs the normal exit.
    is_busy = any(thread.name.startswith("epistock-") for thread in threading.enumerate())
    if is_busy and argv is None and communicator.launched_as()[1] == 1:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    return status


def _exit_status(argv: list[str], listener: interrupts.Listener) -> int:
    try:
        status = _run(argv)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(error, 2)
    except SolverError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("Out of memory. Use fewer scenarios, or a solver that decomposes the problem.", 1)
    except KeyboardInterrupt as error:
        return _fail(str(error) or "Interrupted.", 1)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        _drop_stdout()
        return 1
    except OSError as error:  # such as a full disk behind stdout or the temporary folder
        try:
            sys.stdout.flush()
        except OSError:
            _drop_stdout()
            return _fail(f"Cannot write all of the answer to stdout: {error.strerror}.", 2)
        return _fail(f"The system refused to read or write: {error}. Check free space and permissions.", 2)
    except Exception:
        if listener.has_heard:  # a library may turn an interrupt into an error of its own
            return _fail("Interrupted.", 1)
        raise


def _drop_stdout() -> None:
    """Keep Python from trying once more, as it exits, to write what could not be written."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(argv: list[str]) -> int:
    """Under MPI the ranks share `solve` and `evaluate`. Anything else is left to the first rank."""
    rank, size = communicator.launched_as()
    if size > 1 and (argv[:1] not in (["solve"], ["evaluate"]) or {"-h", "--help"} & set(argv)):
        if rank > 0:
            return 0
        os.environ[communicator.SWITCH] = "off"
    with communicator.together():
        arguments = _parse(argv)
        with telling_what_is_there(vars(arguments).get("out") or vars(arguments).get("path")):
            return int(arguments.run(arguments))


def _fail(message: object, status: int) -> int:
    if communicator.launched_as()[0] == 0:
        print(f"epistock: {message}", file=sys.stderr)
    return status


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="epistock", description=(epistock.__doc__ or "").partition("\n")[0], allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"epistock {epistock.__version__}")
    parser.set_defaults(parser=parser)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"epistock.commands.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run, parser=command)
    if argv and not argv[0].startswith("-") and argv[0] not in COMMANDS:
        parser.error(f"unknown command '{argv[0]}'{_nearest(argv[0], COMMANDS)}")
    arguments, extra = parser.parse_known_args(argv or ["--help"])
    if extra:
        word = next((word for word in extra if word.startswith("-")), extra[0]).partition("=")[0]
        arguments.parser.error(
            f"unknown argument '{word}'{_nearest(word, arguments.parser._option_string_actions)}"
        )
    return arguments


def _nearest(word: str, choices: Sequence[str]) -> str:
    matches = difflib.get_close_matches(word, list(choices), 1)
    return f" (did you mean '{matches[0]}'?)" if matches else ""
