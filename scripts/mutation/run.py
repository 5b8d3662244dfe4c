"""Mutate `estimators`, and count how many of the mutants that change a result the tests catch.

Usage: scripts/setup mutation; scripts/isolated .venv/bin/python scripts/mutation/run.py FOLDER

It resumes from the folder, and works on copies of the project there. A mutant meets the tests that
run its function, quickest first, so the count is a lower bound for the whole suite. The exit status
is 1 if fewer than 90% are caught.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import argparse
import json
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import jobs
import mutants

ROOT = Path(__file__).parents[2]
WANTED = 0.9
SNAPSHOTS = "tests/estimators/test_snapshots.py"
LIBRARIES = ("pandas", "scipy.stats", "sklearn.ensemble", "statsmodels.api", "hypothesis", "numba")


def own_copy(folder):
    copy = folder / f"copy-{os.getpid()}"
    if not copy.exists():
        for name in ("estimators", "fedsim", "experiments", "tests", "docs"):
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
    return copy


def reaching(survey, mutant, source):
    """The probes and the tests that run a mutant's function, each quickest first."""
    lines = survey["lines"].get(mutant.file, {})
    names = {
        x for line in mutants.lines_around(source, mutant.line) for x in lines.get(str(line), ())
    }
    names = names & survey["seconds"].keys() or survey["seconds"].keys()
    ordered = sorted(names, key=lambda name: (survey["seconds"][name], name))
    return [x for x in ordered if x.startswith("probe")], [x for x in ordered if "::" in x]


def judge(folder, independent_seconds, mutant):
    """Tests against something independent go first, for as long as is allowed; then the rest."""
    survey = json.loads((folder / "survey.json").read_text())
    copy = own_copy(folder)
    path = copy / mutant.file
    source = path.read_text()
    mutated = mutant.applied_to(source)
    probes, tests = reaching(survey, mutant, source)
    spent = 0.0
    first = []
    for name in (name for name in tests if not name.startswith(SNAPSHOTS)):
        spent += survey["seconds"][name]
        first += [name] if spent < independent_seconds else []
    snapshots = [name for name in tests if name.startswith(SNAPSHOTS)]
    tests = list(dict.fromkeys([*first, *snapshots, *tests]))
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
    path.write_text(mutated)
    try:
        expected = {name: survey["results"][name] for name in probes}
        change = jobs.forked(copy, 120, jobs.first_change, expected) or "error"
        caught_by = "" if change == "none" else jobs.forked(copy, 900, jobs.first_failure, tests)
    finally:
        path.write_text(source)
        shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
    text = next(b for a, b in zip(source.split("\n"), mutated.split("\n"), strict=False) if a != b)
    caught_by = "a crash or a timeout" if caught_by is None else caught_by
    return {"mutant": mutant, "text": text.strip(), "change": change, "caught_by": caught_by}


def report(records, places):
    changing = [each for each in records if each["change"] != "none"]
    silent = [each for each in changing if each["change"] == "numbers"]
    for each in changing:
        if not each["caught_by"]:
            print("Survived: {}:{}".format(*each["mutant"]), each["text"])
    print(f"{len(records)} mutants of {places}; {len(changing)} change a result.")
    for title, group in (("All of those", changing), ("Those that raise no error", silent)):
        caught = [each["caught_by"] for each in group if each["caught_by"]]
        by_snapshot = sum(name.startswith(SNAPSHOTS) for name in caught)
        print(
            f"{title}: {len(caught)} of {len(group)} caught, {by_snapshot} of them by a snapshot."
        )
    return sum(bool(each["caught_by"]) for each in changing) >= WANTED * len(changing)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mutants", type=int, default=240)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument(
        "--independent-seconds", type=float, default=20, help="of other tests, before the snapshots"
    )
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for library in LIBRARIES:
        import_module(library)
    if not (folder / "survey.json").exists():
        survey = jobs.forked(own_copy(folder), 3600, jobs.survey)
        if not (survey and survey["passed"]):
            sys.exit("The tests fail without any mutation. Mend that first.")
        (folder / "survey.json").write_text(json.dumps(survey))
    drawn, places = mutants.draw(ROOT, arguments.mutants, arguments.seed)
    log = folder / "mutants.jsonl"
    stored = map(json.loads, log.read_text().splitlines() if log.exists() else [])
    records = {tuple(each["mutant"]): each for each in stored}
    with ProcessPoolExecutor(arguments.workers, get_context("fork")) as pool:
        work = partial(judge, folder, arguments.independent_seconds)
        for record in pool.map(work, [each for each in drawn if each not in records]):
            records[record["mutant"]] = record
            with log.open("a") as file:
                print(json.dumps(record), file=file)
    for copy in folder.glob("copy-*"):
        shutil.rmtree(copy)
    return int(not report([records[each] for each in drawn], places))


if __name__ == "__main__":
    sys.exit(main())
