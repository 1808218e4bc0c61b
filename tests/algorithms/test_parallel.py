import pytest

from ksteer_gadgets.algorithms.compute import threads
from ksteer_gadgets.algorithms.compute.threads import run_parallel


def test_results_keep_their_order_also_when_nested():
    nested = run_parallel(lambda row: run_parallel(lambda column: (row, column), range(5)), range(7))
    assert nested == [[(row, column) for column in range(5)] for row in range(7)]


def test_a_failure_is_raised_once_all_parts_have_ended():
    ended = []
    with pytest.raises(ZeroDivisionError):
        run_parallel(lambda number: ended.append(6 // number), [1, 0, 2, 3])
    assert sorted(ended) == [2, 3, 6]


def test_overlapped_jobs_keep_their_order_and_a_failure_leaves_none_behind(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    jobs = threads.Overlapped()
    with pytest.raises(ZeroDivisionError):
        for n in range(9):
            list(jobs.add(lambda n=n: 1 / n, is_last=False))
    assert [result for n in range(9) for result in jobs.add(lambda n=n: n, is_last=n == 8)] == [*range(9)]
