"""Every public function documents its parameters, and its example runs."""

import doctest
import inspect

import numpy as np
import pytest

import experiments
import fedsim
from fedsim import plugins

from tests.support.cohorts import STUDY, cohort

PUBLIC = {
    name: getattr(package, name)
    for package in (fedsim, plugins, experiments)
    for name in package.__all__
}
EXPLAINED = {
    name: thing
    for name, thing in PUBLIC.items()
    if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception))
}
MADE_BY_FEDSIM = ("Result", "Coordinator", "Replies", "Rows")
FOR_BUILT_IN_STEPS = ("keys", "gather_all", "patients", "min_cells", "is_thin", "permitted", "take")


@pytest.mark.parametrize("name", EXPLAINED)
def test_each_parameter_is_explained_and_there_is_an_example(name):
    thing = EXPLAINED[name]
    text = "".join(each.__doc__ or "" for each in getattr(thing, "__mro__", [thing]))
    assert "Example:" in text
    documented = [] if name in MADE_BY_FEDSIM else [(thing, text)]
    for member, function in inspect.getmembers(thing, inspect.isroutine):
        own = getattr(function, "__module__", None) and function.__module__.startswith(
            ("fedsim", "est", "exp")
        )
        if own and not member.startswith("_") and member not in FOR_BUILT_IN_STEPS:
            documented.append((function, inspect.getdoc(function)))
    for function, text in documented:
        assert text, function
        for parameter in inspect.signature(function).parameters.keys() - {"self"}:
            assert f"{parameter}: " in text, (function, parameter)


@pytest.mark.slow
def test_the_examples_run(ray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = cohort(1200)
    simulation = experiments.simulate(
        "paper", out="runs/given", replicates=2, parameters={"n": 3000}
    )
    given = {"np": np, "fedsim": fedsim, "experiments": experiments, "rows": rows, "study": STUDY}
    given |= {"result": fedsim.analyze(rows, study=STUDY), "simulation": simulation}
    runner = doctest.DocTestRunner()
    first = [plugins.PluginStep, plugins.PluginProtocol]  # they define what later examples use
    for thing in [*first, *EXPLAINED.values(), plugins.Summed.__base__, type(simulation)]:
        module = inspect.getmodule(thing)
        for test in doctest.DocTestFinder().find(thing, globs=vars(module) | PUBLIC | given):
            runner.run(test, clear_globs=False)
            given |= {k: v for k, v in test.globs.items() if k in ("CountEvents", "EventsInAll")}
    assert not runner.failures and runner.tries > 40
