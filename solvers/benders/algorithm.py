"""The L-shaped method (Birge and Louveaux, section 5.1), with groups of cuts and a trust region.

A block is a part of the problem that shares no row with the rest, such as one supply. Each has its own master problem,
which one MPI rank owns. A trial is the plan that a master proposes, or a ray if that master is unbounded.
Integers in the plan are relaxed at first and then branched on, both by `solve_master` in block.py.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import CannotSolveError
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.problem import Problem
from epistock.solvers.backend import Step, Stop
from epistock.solvers.benders import reporting, reuse
from epistock.solvers.benders.allowances import NO_ROWS
from epistock.solvers.benders.block import RELAXATION_GAP
from epistock.solvers.benders.decomposition import Decomposition
from epistock.solvers.benders.rounds import Rounds
from epistock.solvers.benders.stages import Stages, take_apart
from epistock.solvers.benders.subproblems import Trial
from epistock.solvers.core.blocks import plan_for_likeliest
from epistock.solvers.core.checkpoint import Checkpoint
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.evaluation import network_obstacle
from epistock.solvers.core.run import Run

_WIDE_RADIUS = 10.0
"""The trust region's first radius around a plan of zero, which says nothing about the optimum."""
_NARROW_RADIUS = 1.0
"""Its first radius around the best plan for a sample or a scenario."""
_SAMPLE_SIZES = [40 * 10**power for power in range(9)]
_LEAST_GROWTH = 4
"""A sample saves time only if there are at least this many times as many scenarios."""
_MOST_SAMPLE_PASSES = 50
_SAMPLE_GAP = 1e-6
"""A sample's optimum is further than this from the true one, so a smaller gap would gain nothing."""
_SMALLEST_GAP = 1e-16
"""Double precision cannot tell a smaller gap from zero."""
_GOLDEN_RATIO = 0.618034


def l_shaped(method: Decomposition) -> Iterator[Stop | None]:
    """Iterate on every block whose gap is open. After each iteration, yield why the method must stop, or None."""
    # A block without a feasible start takes its first trial from the master.
    method.solve_masters([block for block in method.blocks if not block.proposal.trial])
    while True:
        # 1. Solve every scenario's subproblem at the trial plan. Its expected cost is an upper bound.
        passes = method.solve_subproblems(method.open_blocks())

        for block, found in passes.items():
            block.update_incumbent(found)
            if block in method.own_blocks:  # this rank has its master
                # 2. Add feasibility cuts for infeasible scenarios, and optimality cuts for groups of the others.
                block.add_cuts(found)
                # 3. Compare the actual with the predicted reduction, and move or resize the trust region.
                if not found.trial.is_ray:
                    block.region.update(found.trial.plan, found.cost, found.trial.predicted_cost)

        # A relaxed plan cannot be carried out. Rounding it gives a run that is stopped early a good plan.
        method.round_plans()

        # 4. Solve the master problem. It gives the next trial plan and a lower bound.
        method.solve_masters(list(passes))

        # 5. The caller ends the loop once the bounds are close enough.
        yield method.reason_to_stop()


def solve(problem: Problem, run: Run) -> Iterator[Step]:
    """Start or resume the method, and report each iteration to the driver."""
    checkpoint = Checkpoint(problem, run, "benders")
    saved = checkpoint.load()
    with run.timing("build"):
        form = problem.form
        stages = take_apart(problem, run.comm, run.options.split)
        if run.options.subsolver == "network":
            obstacle = next(filter(None, run.comm.gather(network_obstacle(problem))), None)
            if obstacle:
                raise CannotSolveError(
                    f"The subsolver 'network' cannot take this problem: {obstacle}. Choose subsolver=auto."
                )
    limits = (form.lower, form.upper), (form.row_lower, form.row_upper)
    if any(run.comm.gather(any((distinct(lower) > distinct(upper)).any() for lower, upper in limits))):
        yield Step(stop="infeasible")  # a lower limit is above its upper one
        return
    rounds = Rounds(problem, run, l_shaped) if form.expected else None
    method = reporting.resume(problem, stages, saved, run) if saved else _start(problem, stages, rounds, run)
    if rounds:
        rounds.begin(method, method.softening.cap)
    with suppress(GeneratorExit):  # the driver wants no more
        for stop in l_shaped(method):
            if checkpoint.due():
                checkpoint.save(reporting.state(method))
            step = reporting.step(method, form, stop)
            step = rounds.report(method, step) if rounds else step
            yield step
            if step.stop:
                break
            if not rounds:
                _aim_lower(method)
            elif end := rounds.advance(method, is_stalled=stop is not None):
                yield Step(stop=end)
                break
    checkpoint.save(reporting.state(method))
    if run.warm_start and not rounds:  # a larger sample has other allowances, so it takes the plan alone
        reuse.keep_cuts(method, run.warm_start)


def _aim_lower(method: Decomposition) -> None:
    """If the method's gap is closed and the driver goes on, the certificate has found a wider one."""
    while method.gap and not method.open_blocks():
        method.gap = method.gap / 10 if method.gap > _SMALLEST_GAP else 0.0


def _start(problem: Problem, stages: Sequence[Stages], rounds: Rounds | None, run: Run) -> Decomposition:
    """Begin at a rough plan, improved by the method itself on ever larger samples."""
    softening = rounds.softening if rounds else NO_ROWS
    if run.warm_start and run.warm_start.plan is not None:
        return reuse.warmed(problem, stages, run.warm_start, _NARROW_RADIUS, softening, run)
    comm = run.comm
    choice = run.options.start
    activity = run.activity
    probability = problem.form.probability
    shares = comm.gather(probability)
    offset = sum(map(len, shares[: comm.rank]))
    everyone = np.concatenate(shares)
    sizes = [size for size in _SAMPLE_SIZES if choice == "sample" and size * _LEAST_GROWTH <= len(everyone)]
    starts: list[Trial | None] = [None] * len(stages)
    radius = _NARROW_RADIUS
    counts = np.zeros(2, int)
    is_cheap = run.options.subsolver != "highs" and not problem.form.convex and not network_obstacle(problem)
    # Only a pass over all scenarios gives a plan. Where that is slow, the samples leave it half of the time.
    halfway = Deadline(math.inf if is_cheap else run.must_stop.remaining / 2)
    has_integers = any(block.first.integer.any() for block in stages)
    if (sizes or (has_integers and choice == "sample")) and all(comm.gather(is_cheap)):
        # A few more passes then take less time than one LP.
        starts = [Trial(np.zeros(len(block.columns))) for block in stages]
        radius = _WIDE_RADIUS
    elif choice != "master":
        starts = comm.broadcast(_plans_for_one(problem.form, stages, run) if comm.rank == 0 else starts)
    sample_gap = RELAXATION_GAP if has_integers or rounds else _SAMPLE_GAP
    for size in sizes:
        run.activity = f"finding a start on {size} scenarios"
        weights = _sample(everyone, size)[offset : offset + len(probability)]
        relaxed = [block.relaxed for block in stages]
        sample = Decomposition(problem, relaxed, weights, starts, radius, run, softening)
        sample.gap = max(run.gap, sample_gap)
        sample.counts = counts
        for stop in islice(l_shaped(sample), _MOST_SAMPLE_PASSES):
            if stop or not sample.open_blocks() or any(comm.gather(halfway())):
                break
        counts = sample.counts
        if rounds:
            softening = rounds.learn_from(sample)
        if math.isfinite(sample.cost):
            # Each digit of a multiplier costs passes, and the first round needs few.
            accuracy = (sample.gap if rounds else run.gap) * max(1.0, abs(sample.cost)) / len(stages) / 3
            radius = _NARROW_RADIUS
            starts = [Trial(block.best.plan, accuracy, block.cost) for block in sample.blocks]
        if any(comm.gather(halfway())):
            break
    run.activity = activity
    method = Decomposition(problem, stages, probability, starts, radius, run, softening)
    method.counts = counts
    return method


def _plans_for_one(form: MatrixForm, stages: Sequence[Stages], run: Run) -> list[Trial | None]:
    """The best plan for the likeliest scenario with integers relaxed, in each block that has one."""
    # One scenario is taken out first, since splitting them all into blocks would copy their tables.
    likeliest = form.select(np.array([form.probability.argmax()]))
    plan = np.zeros(form.plan_size)
    blocks = likeliest.blocks()
    found = run.map(lambda block: plan_for_likeliest(block.form, run.must_stop, math.nan), blocks)
    for block, own in zip(blocks, found, strict=True):
        plan[block.plan_columns] = own
    return [None if np.isnan(plan[block.columns]).any() else Trial(plan[block.columns]) for block in stages]


def _sample(probability: Array, size: int) -> Array:
    """The weights of `size` draws, one from each equally likely stretch of the scenarios."""
    # The golden ratio keeps the draws from falling in step with scenarios that are listed in a pattern.
    draws = (np.arange(size) + np.arange(size) * _GOLDEN_RATIO % 1) / size
    drawn = np.searchsorted(np.cumsum(probability)[:-1], draws * probability.sum(), side="right")
    return np.bincount(drawn, minlength=len(probability)) / size
