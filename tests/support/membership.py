"""The model U as the federation fits it, for comparing optimisers with a pooled fit."""

import numpy as np

from estimators.estimand.nuisance import Nuisance
from estimators.nuisances.fitted import NuisanceKey
from fedsim.api import deployment_from
from fedsim.kernel.codec import decode
from fedsim.kernel.coordinator.phases import Phases, finish
from fedsim.protocols.full.protocol import full_protocol
from fedsim.run.conduct import open_federation
from fedsim.run.launch import open_transport

from tests.support.cohorts import STUDY


def membership(data, **settings):
    """U at every row, the same design and classes in plain form, and the report of the fit."""
    analysis = {"preset": "textbook", "estimators": ["ipw"], "effects": ["nie1"]}
    deployment = deployment_from(data, STUDY, {"analysis": analysis, "federation": settings})
    with open_transport(deployment) as transport:
        federation = open_federation(deployment.job, transport)
        findings = finish(full_protocol(Phases(federation), deployment.job))
    posts = dict(decode(post.payload) for post in federation.channel.posts)
    model = decode(posts[NuisanceKey(0, Nuisance("membership", 0))])
    age = (data.age - data.age.mean()) / data.age.std(ddof=0)
    x = np.array([age, data.stage == "II", data.stage == "III"], dtype=float)
    classes = data.site.map(findings.layout.site_classes[0]).to_numpy()
    report = next(each.row for each in findings.diagnostics if each.table == "convergence")
    return model.predict(x).T, x.T, classes, report
