"""Each party is a program of its own Unix user, and cannot read the others' folders."""

import shutil
import tempfile
import tomllib
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import fedsim
from fedsim.study.loading import merge

from tests.support.cohorts import FEDSIM, effect, numbers
from tests.support.consortium import give_secret, succeed
from tests.support.courses import SMALL, drawn
from tests.support.strangers import as_user, own, require_root, sftp_server

pytestmark = pytest.mark.slow

COUNTRIES = ["ITAL", "UK", "SWIT", "NETH", "POLA"]
ANALYST = "analyst"


@pytest.fixture
def folder():
    """Outside pytest's own, which other users cannot enter."""
    require_root()
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture(scope="module")
def stroke(trials):
    rows = pd.read_csv(trials / "ist.csv.gz", low_memory=False)
    study = tomllib.loads((trials / "ist.toml").read_text()) | {"data": {"target": "ITAL"}}
    study["variables"]["covariates"] = ["AGE", "SEX", "RSBP", "RCONSC"]
    return {name: rows[name == rows.COUNTRY] for name in COUNTRIES}, study


def run_apart(folder, tables, study, over_sftp=False):
    """The result through the exchange, and the study file that it was proposed from."""
    homes = {name: folder / name for name in (*tables, ANALYST)}
    users = {name: 61000 + number for number, name in enumerate(homes)}
    for home in homes.values():
        home.mkdir()
    for site, rows in tables.items():
        rows.to_csv(homes[site] / "rows.csv", index=False)
        give_secret(homes[site] / "rows.csv", site)
        succeed(
            "site", "init", homes[site] / "site", "--name", site, "--data", homes[site] / "rows.csv"
        )
    file, proposal = homes[ANALYST] / "study.toml", homes[ANALYST] / "proposal" / "proposal.toml"
    files = {site: str(homes[site] / "rows.csv") for site in tables}
    file.write_text(tomli_w.dumps(merge(study, {"data": {"files": files}})))
    cards = [f"--card={homes[site]}/site/card.toml" for site in tables]
    succeed("propose", file, *cards, "--out", proposal.parent)
    public = shutil.copy(proposal, folder)
    Path(public).chmod(0o644)
    (folder / "exchange").mkdir()
    (folder / "exchange").chmod(0o1777)
    server = sftp_server(folder / "server", homes.values()) if over_sftp else None
    with server or nullcontext(folder / "exchange") as exchange:
        for name, home in homes.items():
            own(home, users[name])
        for name in homes:
            other = next(path for site, path in files.items() if site != name)
            assert "denied" in as_user(users[name], homes[name], "cat", other).communicate()[0]
        at_site = (
            f"$0 site approve site {public} --yes && exec $0 site answer site --exchange $1 --watch"
        )
        at_analyst = f"exec $0 analyze {proposal} --exchange $1 --out out --wait"
        programs = [
            as_user(
                users[x],
                homes[x],
                "sh",
                "-c",
                at_site if x in tables else at_analyst,
                FEDSIM,
                exchange,
            )
            for x in homes
        ]
        try:
            for program in programs:
                said = program.communicate(timeout=240)[0]
                assert program.returncode == 0, said
        finally:
            for program in programs:
                program.kill()
    for site in tables:
        assert fedsim.audit(homes[site] / "site", homes[ANALYST] / "out").problems == []
    return fedsim.Result.load(homes[ANALYST] / "out"), file


@pytest.mark.parametrize("over_sftp", [False, True], ids=["a folder", "SFTP"])
def test_the_stroke_trial_gives_the_numbers_that_it_gives_on_ray(folder, stroke, over_sftp, ray):
    result, study = run_apart(folder, *stroke, over_sftp)
    np.testing.assert_array_equal(numbers(result), numbers(fedsim.analyze(study)))


def test_the_stroke_trial_with_differential_privacy(folder, stroke):
    """No seed can fix a real site's noise, so it is compared with the analysis that has none."""
    tables, study = stroke
    levels = {"SEX": ["F", "M"], "RCONSC": ["D", "F", "U"], "STRK14": [0, 1]}
    privacy = {"epsilon": 8, "bounds": {"AGE": [16, 100], "RSBP": [70, 295]}, "levels": levels}
    result, _ = run_apart(folder, tables, study | {"privacy": privacy})
    exact = fedsim.analyze(tables, study=study, federation={"backend": "local"})
    noisy, plain = (effect(each, "onestep", "total") for each in (result, exact))
    assert abs(noisy["estimate"] - plain["estimate"]) < 4 * noisy["se"] < 12 * plain["se"]
    assert all(7.8 < x["epsilon"] < 8.001 for x in result.document["privacy"]["spent"].values())


def test_visits_give_the_numbers_that_they_give_on_ray(folder, ray):
    result, study = run_apart(folder, drawn(SMALL["visits"]), SMALL["visits"].study())
    np.testing.assert_array_equal(numbers(result), numbers(fedsim.analyze(study)))
