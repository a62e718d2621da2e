import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import ensemble
from ensemble.analysis.formulas.budget import NoFormulaError, Worker


def test_a_part_is_stopped_also_from_a_thread_and_the_next_one_runs():
    def work():
        with Worker(2) as worker:
            # The sum of an endless count never leaves C, where no signal or exception could reach it.
            stuck = worker.run(map, sum, [[1, 2], itertools.count()])
            first, process = next(stuck), worker._process
            with pytest.raises(NoFormulaError, match=r"more than 2 s"):
                next(stuck)
            worker.seconds = 60
            return first, process.poll() is not None, list(worker.run(range, 2))

    with ThreadPoolExecutor() as pool:
        assert pool.submit(work).result() == (3, True, [0, 1])


def test_a_failure_or_a_death_costs_one_part():
    with Worker(60) as worker:
        with pytest.raises(NoFormulaError, match="ValueError"):
            list(worker.run(map, int, ["x"]))
        with pytest.raises(NoFormulaError, match="process ended"):
            list(worker.run(map, os._exit, [1]))


def test_the_process_ends_with_its_input_as_when_its_caller_is_killed():
    with Worker(60) as worker:
        next(worker.run(map, time.sleep, [0, 600]))
        worker._process.stdin.close()
        assert worker._process.wait() == 0


def test_a_budget_that_allows_nothing_leaves_nulls_and_their_reasons():
    result = ensemble.formulas("sir", formulas={"seconds": 1e-9})
    formulas = result.summary["formulas"]
    assert formulas["equations"] is formulas["R0"] is None
    assert "formulas.seconds" in formulas["missing"]["equations"]
    assert "formulas.seconds" in result.warnings[0]


@pytest.mark.exhaustive
def test_other_tasks_do_not_import_sympy():
    script = "import sys, ensemble; ensemble.r0('sir'); ensemble.sweep('sir', sweep={'beta': {'low': 0, 'high': 1}}); "
    subprocess.run([sys.executable, "-c", script + "assert 'sympy' not in sys.modules"], check=True)
