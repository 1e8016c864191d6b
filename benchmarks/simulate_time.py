"""Time `simulate` on `region`, also with each day stretched to several.

    python -m epistock.benchmarks.simulate_time [--paths N] [--stretch N] [--python FILE]

It runs whole commands and nothing else, so that it can time another installed release with `--python`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epistock import data
from epistock.model.medical.instance import CLASS_PARAMETERS, PARAMETERS, Instance

_STOCKED_SHARE = 0.7
"""The plan holds this share of each hospital's nominal need, so that a policy has to buy and to share."""


def stretched(case: Instance, times: int) -> Instance:
    """The same epidemic, with each day repeated."""
    daily: dict[str, Any] = {
        name: np.repeat(getattr(case, name), times, axis=-1)
        for name, axes in (PARAMETERS | CLASS_PARAMETERS).items()
        if "day" in axes
    }
    return replace(case, days=tuple(f"D{t + 1}" for t in range(times * len(case.days))), **daily)


def write_inputs(case: Instance, folder: Path) -> None:
    """Write the case and a plan for it."""
    data.write_case(case, folder / "case")
    demand = np.einsum("jc,cit->jit", np.asarray(case.usage), case.nominal)
    need = np.transpose([rule.stock_for(each) for rule, each in zip(case.rules, demand, strict=True)])
    own = np.minimum(_STOCKED_SHARE * need, case.capacities - case.stock_on_hand)
    own *= np.minimum(case.storage_limit / own.sum(axis=0), 1)
    case.labelled(np.floor(own), "hospital", "supply").to_csv(folder / "own.csv")
    empty = "".join(f"{name}{',0' * len(case.supplies)}\n" for name in case.warehouses)
    (folder / "plan.csv").write_text((folder / "own.csv").read_text() + empty)


def main() -> None:
    """Print the seconds that the command takes, and its costs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", default="1")
    parser.add_argument("--stretch", type=int, default=1)
    parser.add_argument("--python", default=sys.executable, help="the interpreter whose epistock is timed")
    arguments = parser.parse_args()
    case = stretched(data.load_case("region"), arguments.stretch)
    with tempfile.TemporaryDirectory() as folder:

        def run(*words: str) -> bytes:
            return subprocess.check_output([arguments.python, "-m", "epistock", *words], cwd=folder)

        write_inputs(case, Path(folder))
        run("scenarios", "case", "--scenarios", arguments.paths, "--seed", "1", "--out", "actual.csv")
        started = time.perf_counter()
        found = json.loads(run("simulate", "case", "--plan", "plan.csv", "--actual", "actual.csv", "--json"))
        seconds = time.perf_counter() - started
    print(
        f"{len(case.days)} days, {arguments.paths} path(s): {seconds:.1f} s, "
        f"cost {found['cost']:,.0f}, foresight {found['foresight_cost']:,.0f}"
    )


if __name__ == "__main__":
    main()
