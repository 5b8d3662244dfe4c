"""The default analysis of 20,000 rows as intervals, covariates or sources grow tenfold: this
checkout against a release, each in a fresh process.

Usage: cost.py [COMMIT], or `none` for no release.
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from release import FIRST_RELEASE, ROOT, use_version

STUDIES = {
    "base": {},
    "60 intervals": {"intervals": 60},
    "80 covariates": {"covariates": 80},
    "50 sources": {"sources": 50},
}


def drawn(n=20_000, sources=5, covariates=8, intervals=6):
    """Hazards are scaled, so that as many patients have the event on any grid."""
    from experiments.scenarios.clinical import Clinical

    class Spread(Clinical):
        def hazard(self, *given):
            return super().hazard(*given) + np.log(4 / intervals)

        def censoring(self, x):
            return super().censoring(x) + np.log(4 / intervals)

    scenario = Spread(n, sources, covariates, intervals)
    study = scenario.study() | {"analysis": {}, "federation": {"backend": "local"}}
    return scenario.draw(np.random.default_rng(0)), study


def measure(small, large):
    """CPU seconds, peak megabytes and megabytes sent. The small study loads the libraries."""
    from scaling import peak_megabytes

    import fedsim

    fedsim.analyze(small[0], study=small[1])
    start = time.process_time()
    sent = fedsim.analyze(large[0], study=large[1]).document["communication"]["bytes"]
    return np.array([time.process_time() - start, peak_megabytes(), sent / 1e6])


def in_fresh_process(folder, settings):
    with ProcessPoolExecutor(1, get_context("spawn"), use_version, (folder,)) as process:
        return process.submit(measure, drawn(2000), drawn(**settings)).result()


def main(commit=FIRST_RELEASE):
    with tempfile.TemporaryDirectory() as released:
        if commit != "none":
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
            subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        base = None
        for name, settings in STUDIES.items():
            now = in_fresh_process(ROOT, settings)
            base = base or now[0]
            line = "{}: {:.2f} s, {:.0f} MB, {:.1f} MB sent; ".format(name, *now)
            line += f"{now[0] / base:.1f} times the base"
            if commit != "none":
                before = in_fresh_process(Path(released), settings)
                line += "; the release takes {:.1f}, {:.1f} and {:.1f} times as much".format(
                    *before / now
                )
            print(line, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
