"""Run a script in a process of its own, without paying each time for importing the libraries."""

import multiprocessing
import os
import runpy
import sys
import warnings

# Nothing of epistock is among them, so a script still has to import all that it uses.
LIBRARIES = [
    "pyomo.environ",
    "pandas",
    "scipy.sparse",
    "scipy.stats",
    "highspy",
    "numba",
    "matplotlib.figure",
    "pytest",
]


def run_script(path):
    """Run it in its own folder. Gives the exit status, and leaves stdout.txt and stderr.txt there."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(LIBRARIES)
    process = context.Process(target=_run, args=(path,))
    process.start()
    process.join(300)
    process.kill()
    process.join()
    return process.exitcode


def _run(path):
    os.chdir(path.parent)
    for number, name in ((1, "stdout.txt"), (2, "stderr.txt")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), number)
    sys.argv[:] = [path.name]
    warnings.simplefilter("error", RuntimeWarning)
    runpy.run_path(path.name, run_name="__main__")
