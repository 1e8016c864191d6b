# The public names. lazy_loader reads this file, and so do editors.
from . import benchmarks as benchmarks, data as data, figures as figures, model as model, solvers as solvers
from .api import evaluate as evaluate, export as export, solve as solve
from .benchmarking import bench as bench
from .cases import load as load, problem as problem
from .daily.day import Day as Day
from .daily.forecasting import RidgeForecaster as RidgeForecaster
from .daily.one_day import today as today
from .daily.policies import Lookahead as Lookahead
from .daily.simulation import simulate as simulate
from .epidemics import init as init, scenarios as scenarios
from .model.errors import (
    CannotSolveError as CannotSolveError,
    InputError as InputError,
    NotInstalledError as NotInstalledError,
    SolverError as SolverError,
)
from .model.medical.decision import Decision as Decision
from .model.medical.instance import Instance as Instance
from .model.medical.scenarios import Scenarios as Scenarios
from .model.penalties.penalty import Penalty as Penalty
from .model.two_stage.problem import Feature as Feature, Problem as Problem
from .model.two_stage.risk import CVaR as CVaR, RiskMeasure as RiskMeasure
from .output import save as save
from .record import rerun as rerun
from .reproduce.paper import reproduce_paper as reproduce_paper
from .solvers.backend import Backend as Backend, Candidate as Candidate, Options as Options, Step as Step
from .solvers.phm.svi import SVI as SVI
from .solvers.recourse import Recourse as Recourse
from .solvers.registry import backends as backends, register as register
from .solvers.result import Result as Result
from .studies.equilibrium import equilibrium as equilibrium
from .studies.fairness import fairness as fairness
from .studies.sampling import sampling_error as sampling_error
from .studies.shadow_prices import shadow_prices as shadow_prices
from .studies.study import Study as Study
from .studies.sweep import sweep as sweep
from .studies.value import value as value

__version__: str
