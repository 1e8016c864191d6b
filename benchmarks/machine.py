"""The hardware and software that a time was measured on."""

import importlib.metadata
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "pyomo",
    "highspy",
    "numba",
    "mpi-sppy",
    "mpi4py",
    "cyipopt",
    "cyipopt-wheels",
)


def library_versions() -> dict[str, str]:
    """The version of each installed library that affects results or times."""
    versions = {}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def memory_gb() -> float:
    """The machine's memory."""
    return float(psutil.virtual_memory().total / 1e9)


def mpiexec() -> str | None:
    """The MPI launcher, by preference the one installed with this Python. None without MPI."""
    if importlib.util.find_spec("mpi4py") is None:
        return None
    folders = [str(Path(sys.executable).parent), os.environ.get("PATH", "")]
    return shutil.which("mpiexec", path=os.pathsep.join(folders))


def describe() -> dict[str, str]:
    """The columns of a run that describe the machine and the software."""
    versions = {"Python": platform.python_version(), **library_versions()}
    return {
        "version": importlib.metadata.version("epistock") + _commit(),
        "cpu": _cpu(),
        "system": f"{platform.system()} {platform.machine()}, {memory_gb():.0f} GB",
        "libraries": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


def _cpu() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _commit() -> str:
    """The version's suffix in a git checkout: +COMMIT, and .modified if the measured code has changed since."""
    root = Path(__file__).resolve().parents[1]
    if not (root / ".git").exists():
        return ""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        changed = git("status", "--porcelain", "--", "model", "data", "solvers")
        return f"+{git('rev-parse', '--short', 'HEAD')}{'.modified' if changed else ''}"
    except (OSError, subprocess.CalledProcessError):
        return ""
