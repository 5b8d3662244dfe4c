"""The memory that reading takes, against that of the columns used; and how input past the limits
is refused. With the argument `long`, only long tables are read."""

import gzip
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyreadstat
from scaling import peak_megabytes

import fedsim

COVARIATES = ["age", "weight", "score", "sex", "stage"]
USED = ["site", "arm", "response", "months", "died", *COVARIATES]
FEW = 1000  # patients, whose tables load the libraries
FORMATS = {  # how each is written, and with how many rows
    "csv": (lambda rows, path: rows.to_csv(path, index=False), 1_000_000),
    "csv.gz": (
        lambda rows, path: rows.to_csv(
            path, index=False, compression={"method": "gzip", "compresslevel": 1}
        ),
        1_000_000,
    ),
    "parquet": (lambda rows, path: rows.to_parquet(path), 1_000_000),
    "dta": (lambda rows, path: rows.to_stata(path, write_index=False), 1_000_000),
    "sav": (pyreadstat.write_sav, 1_000_000),
    "xlsx": (lambda rows, path: rows.to_excel(path, index=False), 50_000),
}


def table(n):
    """Ten columns that the study uses, and ten that it does not."""
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(2, size=n) for name in ("arm", "response", "died")}
    columns |= {name: rng.normal(60, 10, n).round(4) for name in ("months", *COVARIATES[:3])}
    labels = {"site": list("TAB"), "sex": ["female", "male"], "stage": ["I", "II", "III"]}
    columns |= {name: rng.choice(own, n) for name, own in labels.items()}
    columns |= {f"other{i}": rng.normal(size=n).round(4) for i in range(9)}
    return pd.DataFrame(columns | {"note": [f"seen on visit {i}" for i in range(n)]})


def checked(path, covariates=COVARIATES):
    roles = {"treatment": "arm", "mediators": ["response"], "time": "months", "event": "died"}
    return fedsim.check(
        data={"file": path, "site": "site", "target": "T"},
        variables=roles | {"covariates": covariates},
        followup={"grid": [50, 60]},
        federation={"backend": "local"},
    )


def read(small, large, rows):
    """The small file loads the libraries. A used cell counts as eight bytes."""
    from fedsim.tables.files import read_table
    from fedsim.tables.table import FileOptions

    checked(small)
    idle, start, used = peak_megabytes(), time.process_time(), rows * len(USED) * 8 / 2**20
    read_table(large, USED, FileOptions())
    reading, seconds = peak_megabytes() - idle, time.process_time() - start
    assert not checked(large).problems
    print(
        f"{large.name}, {rows:,} rows: {seconds:.1f} s; reading takes {reading / used:.1f} times "
        f"the {used:.0f} MB used, and the whole check {(peak_megabytes() - idle) / used:.1f} times",
        flush=True,
    )


def long_tables(patients, folder):
    """Five rows a patient in the main table, and ten in a further one, half of another test."""
    rng = np.random.default_rng(0)
    main = table(patients)[USED].drop(columns=["response", "site"]).assign(id=np.arange(patients))
    main = main.loc[main.index.repeat(5)].assign(day=np.tile(np.arange(5), patients))
    labs = pd.concat([main[["id", "day"]].assign(test=name) for name in ("CRP", "ALT")])
    labs["value"] = rng.normal(size=len(labs)).round(4)
    for name, rows in (("main", main), ("labs", labs)):
        rows.sample(frac=1, random_state=0).to_csv(folder / f"{name}{patients}.csv", index=False)
    return (main.size + labs.size) * 8 / 2**20


def check_long(patients, folder):
    labs = {"file": folder / f"labs{patients}.csv", "where": {"test": "CRP"}, "row_time": "day"}
    roles = {"treatment": "arm", "mediators": ["crp"], "time": "months", "event": "died"}
    found = fedsim.check(
        data={"file": folder / f"main{patients}.csv", "row_time": "day", "tables": {"labs": labs}},
        derive={"crp": {"table": "labs", "column": "value", "window": [1, 3], "pick": "mean"}},
        variables=roles | {"id": "id", "covariates": COVARIATES},
        followup={"grid": [50, 60], "landmark": 3},
        federation={"backend": "local"},
    )
    assert not found.problems, found.problems


def read_long(patients, folder, used):
    check_long(FEW, folder)
    idle, start = peak_megabytes(), time.process_time()
    check_long(patients, folder)
    seconds = time.process_time() - start
    print(
        f"{patients:,} patients in {15 * patients:,} rows: {seconds:.2f} s; the whole check takes "
        f"{(peak_megabytes() - idle) / used:.1f} times the {used:.0f} MB used",
        flush=True,
    )
    return seconds


def refuse(what, path, covariates):
    start = time.monotonic()
    (problem,) = checked(path, covariates).problems
    print(f"{what}: {time.monotonic() - start:.1f} s, {peak_megabytes():.0f} MB. {problem}")


def main():
    with (
        TemporaryDirectory() as name,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        folder = Path(name)
        long_tables(FEW, folder)
        fewer, more = (
            pool.submit(read_long, patients, folder, long_tables(patients, folder)).result()
            for patients in (40_000, 400_000)
        )
        print(f"Ten times the rows take {more / fewer:.1f} times as long", flush=True)
        if sys.argv[1:] == ["long"]:
            return
        for ending, (write, rows) in FORMATS.items():
            small, large = folder / f"small.{ending}", folder / f"large.{ending}"
            write(table(2000), small)
            write(table(rows), large)
            pool.submit(read, small, large, rows).result()
        header, row = (folder / "small.csv").read_bytes().splitlines(keepends=True)[:2]
        (folder / "bomb.csv.gz").write_bytes(
            gzip.compress(header) + gzip.compress(row * 10**5) * 200
        )
        pool.submit(
            refuse, "a gzip of 20 million rows", folder / "bomb.csv.gz", COVARIATES
        ).result()
        many = [f"x{i}" for i in range(5000)]
        pool.submit(refuse, "5,000 covariates", folder / "small.csv", many).result()


if __name__ == "__main__":
    main()
