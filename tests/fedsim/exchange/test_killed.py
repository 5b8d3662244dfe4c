"""Either side is killed before and after each of its writes, in every round."""

import os
import signal
from itertools import count

import numpy as np
import pytest

import fedsim

from tests.support.cohorts import cohort, command, command_in_process, numbers
from tests.support.consortium import WAITING, Consortium
from tests.support.private import private

pytestmark = pytest.mark.slow


def run_until_killed(moment, arguments):
    """In a process of its own. Gives its exit status, or None if it reached that moment."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return None if status == -signal.SIGKILL else status
    moments = count()

    def fatal(write):
        def perhaps_die():
            if next(moments) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        def written(*given, **named):
            perhaps_die()
            write(*given, **named)
            perhaps_die()

        return written

    status = 1
    try:
        os.replace, os.fsync = fatal(os.replace), fatal(os.fsync)
        status = command_in_process(*arguments).returncode
    finally:
        os._exit(status)


def persist(arguments, rng):
    """Each attempt gets a little further, by uneven steps. The first is always killed."""
    moment = 0
    while (status := run_until_killed(moment, arguments)) is None:
        moment += rng.integers(1, 2 + moment)
    return status


def finish_despite_kills(consortium):
    rng = np.random.default_rng(0)
    while (status := persist(consortium.analysts_command(), rng)) == WAITING:
        assert persist(consortium.sites_command("p"), rng) == 0
        assert consortium.answer("t").returncode == consortium.answer("q").returncode == 0
    assert status == 0 or (consortium.out / "result.json").exists()
    assert fedsim.audit(consortium.folder / "p", compare=consortium.out).problems == []
    return fedsim.Result.load(consortium.out)


def test_the_numbers_and_the_rounds_are_the_rehearsals(tmp_path):
    consortium = Consortium(tmp_path).approved()
    rehearsed, result = consortium.rehearsed(), finish_despite_kills(consortium)
    np.testing.assert_array_equal(numbers(result), numbers(rehearsed))
    sent = list(consortium.exchange.glob("*-from-p.fedsim"))
    assert len(sent) <= result.document["communication"]["rounds"]
    assert result.warnings == rehearsed.warnings


def test_a_private_run_keeps_to_its_budget(tmp_path):
    consortium = Consortium(tmp_path, cohort(6000), **private(8)).approved()
    spent = finish_despite_kills(consortium).document["privacy"]["spent"]["p"]["epsilon"]
    assert 7.8 < spent <= 8 + 1e-9


def test_another_interpreter_takes_the_analysts_run_up_where_it_was(tmp_path):
    analysis = {"pooling": "outcome", "subgroups": ["stage"]}
    consortium = Consortium(tmp_path, analysis=analysis).approved()
    while consortium.analyze().returncode == WAITING:
        asked = len(list(consortium.exchange.glob("*-to-p.fedsim")))
        for site in "tpq":
            consortium.answer(site)
        if asked % 5 == 4:
            other = command(
                *consortium.analysts_command(), env=os.environ | {"PYTHONHASHSEED": str(asked)}
            )
            assert other.returncode in (0, WAITING), other.stderr
    np.testing.assert_array_equal(
        numbers(fedsim.Result.load(consortium.out)), numbers(consortium.rehearsed())
    )
