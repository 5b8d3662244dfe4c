"""The methods, the diagram and the exported files say what was run, in the user's own words."""

import shutil
import subprocess
from xml.etree import ElementTree

import docx
import numpy as np
import pandas as pd
import pytest

import experiments
from fedsim import InputError, Result
from fedsim.formatting import points
from fedsim.results.tables.heterogeneity import inverse_variance_mean

from tests.support.cohorts import STORED, analyze, cohort, command_in_process, effect

HOSTILE = ["<b>&amp;", "$x_1$ \\input{secret} 5% #1", "=1+1"]
NAMES = {"a": "[drug]_A", "m": "*response* ~^", "age": "Âge\x07 <years>"}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    result = analyze(
        cohort(4000, sites=["t", *HOSTILE]), variables={"names": NAMES}, followup={"unit": "years"}
    )
    result.export(folder)
    return result, folder


def cells_of(path):
    tables = docx.Document(path).tables
    return [[[cell.text for cell in row.cells] for row in table.rows] for table in tables]


def test_word_and_csv_hold_the_results_numbers_and_the_users_text(exported):
    result, folder = exported
    ((_, indirect, *_),) = cells_of(folder / "effects.docx")
    assert indirect[1].startswith(f"{points(effect(result)['estimate'])} (")
    numbers = pd.read_csv(folder / "effects.csv")[["points", "points_lower", "points_upper"]]
    np.testing.assert_allclose(numbers, 100 * result.tidy()[["estimate", "lower", "upper"]])
    patients = cells_of(folder / "patients.docx")
    counts = {x: n for head, first, *_ in patients for x, n in zip(head, first, strict=True)}
    for site in HOSTILE:
        assert counts[f"{site}, treated"] == result.baseline()[site, "treated"]["Patients"]
    assert "Âge  <years>, mean (SD)" in [line[0] for line in patients[0]]
    assert "'=1+1, treated" in pd.read_csv(folder / "patients.csv").columns


def test_figures_keep_their_labels_as_text(exported, tmp_path):
    result, folder = exported
    result.plot_forest().savefig(tmp_path / "own.svg")
    for path in (folder / "forest_outcome.svg", tmp_path / "own.svg"):
        assert set(HOSTILE) <= set(ElementTree.parse(path).getroot().itertext())
    drawn = " ".join(ElementTree.parse(folder / "diagram.svg").getroot().itertext())
    assert all(text in drawn for text in ("[drug]_A", "*response* ~^", "<years>, stage", "2 years"))
    assert "Time, in years" in (folder / "curves.svg").read_text()
    assert b"/FontFile2" in (folder / "curves.pdf").read_bytes()  # TrueType, which can be searched


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX"
)
def test_latex_compiles_and_shows_the_users_text(exported):
    _, folder = exported
    head = r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs}"
    body = r"\begin{document}\input{effects}\input{patients}\end{document}"
    (folder / "paper.tex").write_text(head + body)
    options = {"cwd": folder, "text": True, "errors": "replace"}
    subprocess.check_output(["pdflatex", "-halt-on-error", "paper.tex"], **options)
    shown = subprocess.check_output(["pdftotext", "paper.pdf", "-"], **options)
    assert all(word in shown for word in (*" ".join(HOSTILE).split(), "[drug]_A", "*response*"))


def test_files_that_may_have_been_edited_are_not_replaced_unasked(exported, tmp_path):
    result, _ = exported
    result.save(tmp_path / "result")
    flags = ["export", tmp_path / "result", "--out", tmp_path, "--format", "tex"]
    (tmp_path / "effects.tex").write_text("mine")
    assert command_in_process(*flags).returncode == 2 and not (tmp_path / "methods.txt").exists()
    assert command_in_process(*flags, "--overwrite").returncode == 0
    assert "tabular" in (tmp_path / "effects.tex").read_text()
    with pytest.raises(InputError, match="no format 'doc'"):
        result.export(tmp_path, ["doc"])


@pytest.mark.parametrize(
    ("sections", "said", "unsaid"),
    [
        (
            {},
            [
                "natural indirect",
                "(TMLE) [2]",
                "age and stage",
                "equal weights",
                "Robins",
                "2 sites",
                "secret noise",
            ],
            ["cross-fitted", "imputed", "bootstrap", "Bun M", "Left out"],
        ),
        (
            {"analysis": {"preset": "textbook", "estimators": ["ipw"], "weights": "size"}},
            [
                "(IPW)",
                "regression on main effects",
                "sandwich",
                "in proportion",
                "missing at random",
            ],
            ["TMLE", "penalised", "truncated", "van der Laan", "Robins", "secret noise"],
        ),
        (
            {"analysis": {"repeats": 2, "effects": ["total"]}, "learners": {"hazard": "ridge"}},
            [
                "the total effect of",
                "hazard by penalised regression on main",
                "5 folds",
                "2 random",
            ],
            ["natural", "Fieller", "models predict"],
        ),
        (
            {"data": {"site": None, "target": None}, "analysis": {"level": 0.9}},
            ["3000 patients", "90% confidence"],
            ["pairing", "site membership", "masked"],
        ),
        ({"federation": {"protocol": "oneshot"}}, ["one-shot"], ["TMLE", "We modelled"]),
    ],
)
def test_the_methods_say_what_was_run_and_no_more(data, sections, said, unsaid):
    text = analyze(data, **sections).methods()
    assert [x for x in [*said, "Beclin", "assumptions", "fedsim 0."] if x not in text] == []
    assert [x for x in unsaid if x in text] == []


def test_the_methods_tell_of_imputation_only_where_it_happened(data):
    data.loc[::7, "age"] = np.nan
    assert "imputed 4 times" in analyze(data).methods()
    assert "an indicator" in analyze(data, analysis={"blanks": "flag"}).methods()


@pytest.mark.parametrize(
    ("folder", "said"),
    [
        ("result-1", "TMLE"),
        ("result-3", "divided between the mediators"),
        ("ed33171/competing", "cumulative incidences"),
        ("ed33171/visits", "Zheng"),
        ("ed33171/private", "ifferential privacy at ε"),
    ],
)
def test_a_stored_result_is_written_up_too(folder, said, tmp_path):
    result = Result.load(STORED / folder)
    result.export(tmp_path, ["docx", "tex", "csv"])
    assert said in (tmp_path / "methods.txt").read_text() and cells_of(tmp_path / "effects.docx")
    assert result.plot_diagram()._repr_png_()


def test_the_diagram_shows_each_visit_in_order():
    result = experiments.replay("visits", 0, parameters={"n": 2400, "visits": 2})
    boxes = sorted(result.plot_diagram().axes[0].texts, key=lambda box: box.get_position())
    names = [box.get_text().split()[0] for box in boxes if box.get_position()[1] > -1]
    assert names == ["a", "z1", "m1", "z2", "m2", "event"]


@pytest.mark.parametrize(
    ("column", "unit", "said"),
    [
        ("os_months", None, "by 2 months"),
        ("futime", None, "futime 2"),
        ("days", "weeks", "2 weeks"),
    ],
)
def test_the_answer_names_its_site_its_time_and_its_event(column, unit, said):
    rows = cohort(sites=("1", "2", "3")).rename(columns={"time": column, "event": "relapse"})
    sections = {"variables": {"time": column, "event": "relapse"}, "followup": {"unit": unit}}
    text = " ".join(analyze(rows, data={"target": "1"}, **sections).summary().split())
    assert text.startswith("In site 1,") and said in text and "survival free of relapse" in text


@pytest.mark.parametrize(
    ("name", "said"), [("death", "changes survival past"), ("a fall", "chance of avoiding a fall")]
)
def test_only_an_event_that_is_named_death_keeps_the_word_survival(name, said):
    result = analyze(cohort(), variables={"names": {"event": name}})
    assert said in " ".join(result.summary().split())


def test_shares_of_heterogeneity_and_the_meta_analytic_mean(exported):
    result, _ = exported
    table = result.heterogeneity().query("estimator == 'tmle' and effect == 'nie1'")
    np.testing.assert_allclose(table.share, table.plugin / table.plugin.iloc[-1])
    own = result.pairs().query("estimator == 'tmle' and effect == 'nie1'")
    own = own[own.outcome_source == own.mediator_source]
    expected = (own.estimate / own.se**2).sum() / (1 / own.se**2).sum()
    assert inverse_variance_mean(result._contents) == pytest.approx(expected)


def test_corrected_shares_leave_out_negative_components():
    table = experiments.replay("mediator_heterogeneity", 0, parameters={"n": 9000}).heterogeneity()
    parts = table.query("estimator == 'tmle' and component != 'total'")
    kept = parts.corrected.clip(lower=0)
    np.testing.assert_allclose(parts.corrected_share, kept / kept.sum())


def test_bands_are_listed_in_rising_order_and_notes_give_times_their_unit(data):
    result = analyze(
        data,
        derive={"band": {"column": "age", "cuts": [55, 65]}},
        variables={"covariates": ["band"]},
        followup={"landmark": 1, "grid": [2, 3], "unit": "years"},
    )
    lines = [line for line in result.baseline().index if line.startswith("band")]
    assert lines[:3] == ["band: under 55", "band: 55 to under 65", "band: 65 or more"]
    assert "Effects hold among patients still followed after 1 year." in result.document["notes"]
