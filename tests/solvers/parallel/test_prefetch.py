import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import epistock
from epistock.solvers.parallel.prefetch import chain_ahead


def test_items_keep_their_order_when_a_later_iterator_ends_first():
    second_ended = threading.Event()

    def first():
        yield second_ended.wait(30)
        yield None

    def second():
        yield from "ab"
        second_ended.set()

    with ThreadPoolExecutor(2) as pool:
        assert list(chain_ahead([first(), second(), [], [7]], pool)) == [True, None, "a", "b", 7]


def test_an_error_comes_after_the_items_before_it():
    with ThreadPoolExecutor(2) as pool:
        items = chain_ahead([(1 / n for n in (2, 0)), [3]], pool)
        assert next(items) == 0.5
        with pytest.raises(ZeroDivisionError):
            next(items)


def test_closing_stops_running_iterators_and_starts_no_other():
    waiting = iter([1])
    with ThreadPoolExecutor(1) as pool:
        items = chain_ahead([itertools.islice(itertools.count(), 10**7), waiting], pool)
        assert next(items) == 0
        items.close()
    assert list(waiting) == [1]


def test_schur_takes_the_same_steps_with_supplies_side_by_side():
    alone, together = (
        epistock.solve("wuhan", scenarios=60, solver="schur", workers=workers, fair=False)
        for workers in (1, 2)
    )
    assert together.status == "optimal"
    assert together.storage.to_numpy() == pytest.approx(alone.storage.to_numpy(), abs=0.01)
    # On a busy machine the supplies run so far ahead that the gap closes before all their steps are listed.
    steps = together.history[["supply", "complementarity"]]
    assert steps.equals(alone.history[steps.columns].head(len(steps)))


def test_schur_stopped_with_supplies_side_by_side_gives_its_plans_true_cost():
    problem = epistock.problem("wuhan", scenarios=60)
    result = epistock.solve(problem, solver="schur", workers=2, fair=False, options={"max_iterations": 25})
    assert (result.status, len(result.history)) == ("iteration_limit", 25)
    assert result.objective == pytest.approx(epistock.evaluate(problem, result.storage).objective, rel=1e-7)


@pytest.mark.parametrize("workers", [1, 2])
def test_schur_out_of_time_has_a_plan_and_a_bound_for_every_supply(workers):
    problem = epistock.problem("wuhan-ample", scenarios=60)
    best = epistock.solve(problem, solver="schur", fair=False)  # this also loads the kernels
    result = epistock.solve(problem, solver="schur", workers=workers, fair=False, time_limit=1e-9)
    assert result.status == "time_limit"
    assert (result.storage.sum() > 0).tolist() == (problem.instance.storage_limit > 0).tolist()
    assert result.lower_bound <= best.objective < result.objective
