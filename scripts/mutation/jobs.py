"""What runs in a forked process, on one copy of the project. The parent never imports that."""

import json
import os
import signal
import sys
import time
from multiprocessing import get_context

import numpy as np
import pytest

TESTS = [
    "tests/estimators",
    "tests/fedsim/results",
    "tests/project/test_promises.py",
]
_SMALLEST_CHANGE = 1e-6  # a thousand times what the order of a sum can do


def forked(copy, seconds, job, *arguments):
    """What the job returns, or None if it dies or takes too long."""
    receiver, sender = get_context("fork").Pipe(duplex=False)
    child = os.fork()
    if not child:
        try:
            signal.alarm(seconds)
            os.chdir(copy)
            sys.path.insert(0, str(copy))
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            sender.send(job(*arguments))
        finally:
            os._exit(0)
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        os.waitpid(child, 0)


def survey():
    """Each probe's result, and for each probe and test its seconds and the lines that it runs."""
    import coverage

    tracer = coverage.Coverage(data_file=None, source=["estimators"], config_file=False)
    tracer.set_option("run:core", "ctrace")
    seconds, results = {}, {}

    class Tracing:
        @pytest.hookimpl(wrapper=True)
        def pytest_runtest_protocol(self, item):
            tracer.switch_context(item.nodeid)
            start = time.process_time()
            yield
            seconds[item.nodeid] = time.process_time() - start

    tracer.start()
    from probes import PROBES, probe

    for number in range(len(PROBES)):
        tracer.switch_context(f"probe {number}")
        start = time.process_time()
        results[f"probe {number}"] = probe(number)
        seconds[f"probe {number}"] = time.process_time() - start
    status = pytest.main([*TESTS, "-q", "-p", "no:cacheprovider"], [Tracing()])
    tracer.stop()
    data = tracer.get_data()
    lines = {os.path.relpath(file): data.contexts_by_lineno(file) for file in data.measured_files()}
    return json.loads(
        json.dumps({"passed": status == 0, "seconds": seconds, "results": results, "lines": lines})
    )


def first_change(expected):
    """What the first probe that differs gives: "numbers" or "error". Otherwise it is "none"."""
    try:
        from probes import probe

        for name, result in expected.items():
            if _differ(probe(int(name.split()[1])), result):
                return "numbers"
    except Exception:
        return "error"
    return "none"


def _differ(found, expected):
    if isinstance(expected, dict) and isinstance(found, dict):
        return found.keys() != expected.keys() or any(_differ(found[x], expected[x]) for x in found)
    if isinstance(expected, list) and isinstance(found, list):
        return len(found) != len(expected) or any(map(_differ, found, expected))
    if isinstance(expected, float) and isinstance(found, float):
        return not np.isclose(found, expected, rtol=_SMALLEST_CHANGE, atol=_SMALLEST_CHANGE)
    return found != expected


def first_failure(tests):
    """The first of some tests that fails, in the order given; or nothing."""
    failed = []

    class Choosing:
        @pytest.hookimpl(trylast=True)
        def pytest_collection_modifyitems(self, items):
            by_name = {item.nodeid: item for item in items}
            items[:] = [by_name[name] for name in tests if name in by_name]

        def pytest_runtest_logreport(self, report):
            failed.extend([report.nodeid] if report.failed else [])

        pytest_collectreport = pytest_runtest_logreport

    files = sorted({name.partition("::")[0] for name in tests})
    options = ["-x", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
    if pytest.main([*files, *options], [Choosing()]) == pytest.ExitCode.USAGE_ERROR:
        failed.append("the imports of conftest.py")
    return failed[0] if failed else ""
