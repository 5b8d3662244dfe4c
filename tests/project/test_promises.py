"""What a release promised: its names, its numbers and its stored formats.

All that `tests/stored` has under the name of a commit was written or read by that commit.
"""

import inspect
import json
import re
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import experiments
import fedsim
from fedsim.intake.loaders import FileLoader
from fedsim.intake.policy_files import policy_paths
from fedsim.study.schema import Study
from fedsim.tables.table import FileOptions

from tests.support.cohorts import REFERENCE, STORED, effect

TEXTBOOK = json.loads((STORED / "textbook-b7c952b.json").read_text())
TEXTBOOK_FEATURES = json.loads((STORED / "textbook-ed33171.json").read_text())
AS_TEXTBOOK = {"analysis": {"preset": "textbook"}}
RELEASES = ("b7c952b", "ed33171")
NAMES = {name: json.loads((STORED / f"names-{name}.json").read_text()) for name in RELEASES}
FUNCTIONS = [(release, name) for release in RELEASES for name in NAMES[release]["functions"]]


@pytest.mark.parametrize("case", TEXTBOOK)
def test_textbook_gives_the_released_numbers_in_no_more_rounds(case):
    released = TEXTBOOK[case]
    found = fedsim.analyze(REFERENCE / "study.toml", **released["settings"]).document
    assert found["communication"]["rounds"] <= released["rounds"]
    for name, expected in released["estimators"].items():
        estimator = found["estimators"][name]
        for theta, values in expected["theta"].items():
            np.testing.assert_allclose(estimator["theta"][theta], values, atol=1e-9, rtol=0)
        for kind, numbers in expected["effects"].items():
            own = estimator["effects"][kind]
            own = own | {"over_time_se": own["over_time"]["se"]}
            for key, values in numbers.items():
                np.testing.assert_allclose(own[key], values, atol=1e-9, rtol=0)


def assert_has(found, expected):
    """All that is expected, with numbers to 1e-9."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_has(found[key], value)
    elif isinstance(expected, list):
        for own, value in zip(found, expected, strict=True):
            assert_has(own, value)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, abs=1e-9, rel=0)
    else:
        assert found == expected


@pytest.mark.parametrize("case", TEXTBOOK_FEATURES)
def test_textbook_gives_the_released_numbers_of_each_feature(case):
    released = TEXTBOOK_FEATURES[case]
    found = experiments.replay(released["scenario"], 0, **released["settings"]).document
    assert found["communication"]["rounds"] <= released["rounds"]
    assert_has(found, released["numbers"])


@pytest.mark.parametrize(("release", "name"), FUNCTIONS)
def test_a_released_function_takes_its_arguments_as_it_did(release, name):
    package, *path = name.split(".")
    function = {"fedsim": fedsim, "experiments": experiments}[package]
    for part in path:
        function = getattr(function, part)
    now = [[p.name, p.kind.name] for p in inspect.signature(function).parameters.values()]
    released = NAMES[release]["functions"][name]
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional and all(each in now for each in released)


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_study_keys_and_flags_remain(release):
    import typer

    from fedsim.cli import build_app

    for section, keys in NAMES[release]["study"].items():
        assert set(keys) <= set(Study.model_fields[section].annotation.model_fields)
    commands = typer.main.get_command(build_app()).commands
    for command, flags in NAMES[release]["commands"].items():
        assert set(flags) <= {flag for each in commands[command].params for flag in each.opts}


@pytest.mark.parametrize("folder", ["result-1", "result-b7c952b"])
def test_a_stored_result_of_format_1_opens_whole(tmp_path, folder):
    result = fedsim.Result.load(STORED / folder)
    np.testing.assert_allclose(
        np.sqrt(result.covariance().diagonal()), np.ravel(effect(result)["pairs_se"])
    )
    result.save(tmp_path)
    assert (tmp_path / "result.json").read_text() == (STORED / folder / "result.json").read_text()
    found = fedsim.audit(tmp_path)
    assert not found.problems and "TMLE" in result.summary()
    assert "cross-products" in set(found.table().contents)


def assert_tells_all(summary, released):
    """Each of the release's numbers, in order: as it was, in points, or in squared points."""
    now, then = (re.findall(r"-?\d[\d,]*\.?\d*(?:e-\d+)?", text) for text in (summary, released))
    rest = (float(text.replace(",", "")) for text in now)
    for text in then:
        old = float(text.replace(",", ""))
        assert any(np.isclose(new, old * np.array([1, 100, 1e4]), atol=0).any() for new in rest), (
            text
        )


@pytest.mark.parametrize("kind", ["competing", "visits", "private", "blocks", "plug-in"])
def test_a_stored_result_of_the_second_release_opens_whole(tmp_path, kind):
    folder = STORED / "ed33171" / kind
    result = fedsim.Result.load(folder)
    assert_tells_all(result.summary(), (folder / "summary.txt").read_text(encoding="utf-8"))
    if kind != "plug-in":
        first = result.pairs().query("effect == 'nie1'").groupby("estimator").se
        for estimator, se in first:
            np.testing.assert_allclose(result.covariance(estimator).diagonal() ** 0.5, se)
    result.save(tmp_path)
    for stored in {*folder.glob("*.json*"), *folder.glob("*.csv")}:
        assert (tmp_path / stored.name).read_bytes() == stored.read_bytes()
    found = fedsim.audit(tmp_path)
    assert not found.problems and found.spent == result.document["privacy"].get("spent", {})


def test_a_stored_policy_keeps_every_rule():
    path = STORED / "ed33171" / "rows.csv"
    loader = FileLoader(path, FileOptions())
    rules = tomllib.loads(policy_paths(loader.path)[0].read_text())
    assert loader.policy().model_dump(include=set(rules)) == rules


@pytest.mark.parametrize(
    ("folder", "settings"),
    [("run-1", {}), ("run-b7c952b", AS_TEXTBOOK), ("ed33171/run", AS_TEXTBOOK)],
)
def test_a_stored_run_opens_whole(tmp_path, folder, settings):
    shutil.copytree(STORED / folder, tmp_path / "run")
    counts = []
    result = experiments.simulate(
        "paper",
        out=tmp_path / "run",
        replicates=3,
        parameters={"n": 3000},
        progress=lambda *c: counts.append(c),
        **settings,
    )
    assert counts == [(3, 3)] and len(result.replicates()) == 6
    for summary in (STORED / folder).glob("summary.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / "run/summary.csv"), pd.read_csv(summary)
        )
        stored = result.replicates().query("estimator == 'tmle' and replicate == 2").estimate.item()
        replayed = experiments.replay("paper", 2, parameters={"n": 3000}, **settings)
        assert effect(replayed)["estimate"] == pytest.approx(stored, abs=1e-9)


def test_a_stored_result_with_a_ledger_of_format_2_opens_whole():
    result, found = fedsim.Result.load(STORED / "ledger-2"), fedsim.audit(STORED / "ledger-2")
    assert not found.problems and found.head == result.document["communication"]["ledger_head"]
    assert "masked" in " ".join(found.table().contents) and "Events" in result.baseline().index


def test_a_stored_leakage_study_in_a_run_folder_of_format_2_opens_whole(tmp_path):
    shutil.copytree(STORED / "leakage-1", tmp_path, dirs_exist_ok=True)
    counts = []
    experiments.leakage(
        out=tmp_path, replicates=1, privacy={"secure": True}, progress=lambda *c: counts.append(c)
    )
    assert counts == [(1, 1)]
    stored, now = (
        pd.read_csv(folder / "leakage.csv") for folder in (STORED / "leakage-1", tmp_path)
    )
    pd.testing.assert_frame_equal(now, stored)


def test_a_stored_result_of_format_3_opens_whole(tmp_path):
    folder = STORED / "result-3"
    result = fedsim.Result.load(folder)
    assert result.document["format"] == 3 and result.document["target_sites"] == ["p", "q"]
    parts = result.mediators().query("estimator == 'tmle'")
    assert list(parts.mediator) == ["m", "m2"]
    assert parts.estimate.sum() == pytest.approx(effect(result)["estimate"])
    result.save(tmp_path)
    assert (tmp_path / "result.json").read_bytes() == (folder / "result.json").read_bytes()
    assert not fedsim.audit(tmp_path).problems


def test_a_stored_result_of_format_4_opens_whole(tmp_path):
    folder = STORED / "result-4"
    result = fedsim.Result.load(folder)
    assert result.document["format"] == 4 and result.document["times"] == [12]
    assert "rmst" not in result.document["estimators"]["onestep"]["effects"]["nie1"]
    assert set(result.curves().time) == {12}
    result.save(tmp_path)
    assert (tmp_path / "result.json").read_bytes() == (folder / "result.json").read_bytes()
    assert not fedsim.audit(tmp_path).problems
