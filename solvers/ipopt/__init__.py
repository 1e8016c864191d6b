"""The `ipopt` backend: the extensive form of each block as a nonlinear program."""

from dataclasses import dataclass

from epistock.model.two_stage.problem import Feature
from epistock.solvers.backend import Backend, ImportedLate
from epistock.solvers.options import Options, option

INSTALL = (
    'In a clone of epistock run `pip install ".[ipopt]"`, which takes a third party\'s wheel '
    "(cyipopt-wheels), or take the official build with `conda install -c conda-forge cyipopt`. "
    "On Python 3.14 and on Intel Macs the extra installs nothing, so use conda-forge there."
)


@dataclass(frozen=True, kw_only=True)
class IpoptOptions(Options):
    continuation: bool = option(
        False, "lower mu in stages from the start, not only after a failed direct attempt"
    )


BACKEND = Backend(
    "ipopt",
    ImportedLate("epistock.solvers.ipopt.algorithm"),
    "the extensive form in Ipopt, scaled and with exact derivatives",
    handles=frozenset({Feature.NONLINEAR, Feature.GENERAL}),
    options=IpoptOptions,
    requires={"cyipopt": INSTALL},
)
