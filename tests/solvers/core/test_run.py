import threading

from epistock.solvers.core.run import Run


def test_workers_may_map_while_all_are_busy():
    all_busy = threading.Barrier(2, timeout=10)
    with Run(workers=2).active() as run:

        def powers(base):
            all_busy.wait()
            return run.map(lambda n: base**n, range(4))

        assert run.map(powers, [2, 3]) == [[1, 2, 4, 8], [1, 3, 9, 27]]


def test_an_idle_worker_helps_a_busy_one():
    both = threading.Barrier(2, timeout=10)
    with Run(workers=2).active() as run:
        assert sorted(run.pool.submit(run.map, lambda _: both.wait(), range(2)).result()) == [0, 1]
