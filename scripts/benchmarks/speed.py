"""One replicate of the paper's scenario: `auto` and `forest` against the paper's recipe.

The baseline is that recipe written plainly on pooled rows, with scikit-learn and EconML. All give
one-step and TMLE estimates of nie1 for 25 pairs, with variances, on one core.
"""

import time
from functools import partial
from itertools import product
from timeit import repeat

import numpy as np
import pandas as pd
from econml.grf import RegressionForest
from scipy.optimize import newton
from scipy.special import expit, logit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import fedsim
from estimators.models import linear
from experiments.scenarios.paper import Paper

FOREST = {"n_estimators": 500, "max_depth": 10, "min_samples_leaf": 20, "min_samples_split": 10}


def fluctuate(initial, clever, y, rows):
    offset = logit(initial.clip(1e-6, 1 - 1e-6))
    own, direction = offset[rows], clever[rows]
    epsilon = newton(lambda e: direction @ (y[rows] - expit(own + e * direction)), 0.0)
    return expit(offset + epsilon * clever)


def baseline(rows):
    """At horizon 0 no censoring model is needed. Forests predict only the rows that need them."""
    x, h = rows[["l1", "l2"]].to_numpy(), rows[["l1", "l2", "m"]].fillna(0).to_numpy()
    site, arm = rows.site.to_numpy(), rows.a.to_numpy()
    failed, target, sources = (
        1.0 * ((rows.time == 0) & (rows.event == 1)).to_numpy(),
        site == 0,
        range(1, 6),
    )

    def by_site(features):
        return {
            s: LogisticRegression().fit(features[site == s], arm[site == s]).predict_proba(features)
            for s in sources
        }

    def hazard_of(k):
        own, result = (site == k) & (arm == 1), np.full(len(rows), 0.5)
        result[~target] = (
            RandomForestClassifier(**FOREST)
            .fit(h[own], failed[own])
            .predict_proba(h[~target])[:, 1]
        )
        return result

    def nested(survival, own):
        result = np.full(len(rows), 0.5)
        forest = RegressionForest(**FOREST, inference=False, n_jobs=1).fit(x[own], survival[own])
        result[own | target] = forest.predict(x[own | target])[:, 0]
        return result

    u = LogisticRegression().fit(x, site).predict_proba(x)
    v = LogisticRegression().fit(h[~target], site[~target]).predict_proba(h)
    pi, tau, hazards = by_site(x), by_site(h), {k: hazard_of(k) for k in sources}
    estimates, influence = {"onestep": 0.0, "tmle": 0.0}, {"onestep": 0.0, "tmle": 0.0}
    for k, p, a in product(sources, sources, (0, 1)):
        outcome, mediator = (site == k) & (arm == 1), (site == p) & (arm == a)
        w = u[:, 0] / (u[:, p] * pi[p][:, a])
        omega = w * tau[p][:, a] * v[:, p - 1] / (tau[k][:, 1] * v[:, k - 1])
        targeted = fluctuate(hazards[k], omega, failed, outcome)
        fits = {
            "onestep": (hazards[k], nested(1 - hazards[k], mediator)),
            "tmle": (
                targeted,
                fluctuate(nested(1 - targeted, mediator), w, 1 - targeted, mediator),
            ),
        }
        for name, (hazard, b) in fits.items():
            terms = (
                outcome * omega * (hazard - failed) + mediator * w * (1 - hazard - b) + target * b
            )
            theta, share = terms.sum() / target.sum(), (2 * a - 1) / 25
            estimates[name] += share * theta
            influence[name] += share * (terms - target * theta) / target.sum()
    return {name: (estimates[name], np.sqrt((influence[name] ** 2).sum())) for name in estimates}


def ours(tables, preset="auto"):
    settings = {"federation": {"backend": "local"}, "analysis": {"preset": preset}}
    result = fedsim.analyze(tables, study=Paper().study(), **settings)
    return {row.estimator: (row.estimate, row.se) for row in result.tidy().itertuples()}


def timed(function, argument):
    start = time.process_time()
    found = function(argument)
    return time.process_time() - start, found


def own_expit():
    """The one function that is kept in place of SciPy's."""
    eta = np.random.default_rng(0).normal(size=(6, 10_000))
    scipys, own = (min(repeat(partial(f, eta), number=100)) for f in (expit, linear.expit))
    print(f"SciPy's expit takes {scipys / own:.1f} times as long as ours")


def median_run(tables, preset, turns):
    """The first turn loads libraries and compiled code, and does not count."""
    runs = [timed(partial(ours, preset=preset), tables) for _ in range(turns + 1)][1:]
    return sorted(runs, key=lambda run: run[0])[turns // 2]


def main():
    own_expit()
    tables = Paper().draw(np.random.default_rng(0))
    pooled = pd.concat([rows.assign(site=index) for index, rows in enumerate(tables.values())])
    with threadpool_limits(1):
        plain = timed(baseline, pooled)
        runs = {"forest": median_run(tables, "forest", 3), "auto": median_run(tables, "auto", 5)}
    for name, (seconds, found) in {"paper's recipe": plain, **runs}.items():
        shown = ", ".join(f"{key} {value:.4f} (SE {se:.4f})" for key, (value, se) in found.items())
        print(f"{name}: {seconds:.2f} CPU seconds, ratio {plain[0] / seconds:.0f}; {shown}")


if __name__ == "__main__":
    main()
