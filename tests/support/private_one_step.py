"""The private one-step estimator, written plainly.

From the product it takes the released coefficients, and the values of the models' terms. Every
probability, weight, residual and sum is its own.
"""

import numpy as np
from scipy.special import expit
from scipy.stats import norm


class PlainModels:
    """What one set of coefficients says of some patients, who are a `Sample`."""

    def __init__(self, fitted, patients):
        self.fitted, self.patients = fitted, patients

    def linear(self, model, site, arm):
        """The linear predictor (intervals, rows), with everyone in one arm."""
        coefficients, design = (
            self.fitted.coefficients(site)[model],
            self.patients.design(model, arm),
        )
        by_interval = self.fitted.forms[model].offsets
        if model in ("hazard", "censoring"):
            of_time = self.patients.basis.over_time.values
            by_interval = by_interval + coefficients[len(design) :] @ of_time
        return by_interval[:, None] + coefficients[: len(design)] @ design

    def survival(self, site, arm):
        return np.prod(1 - expit(self.linear("hazard", site, arm)), axis=0)

    def density(self, site, arm):
        """Of each patient's own mediators. A continuous one is normal in its normal score."""
        result = 1.0
        for place, marginal in enumerate(self.patients.basis.mediators):
            (centre,), values = self.linear(str(place), site, arm), self.patients.mediators[place]
            if marginal.is_continuous:
                deviation = np.sqrt(self.fitted.forms[str(place)].variance)
                result = result * norm.pdf(marginal.response(values), centre, deviation)
            else:
                result = result * np.abs(1 - values - expit(centre))
        return result

    def to_target(self, site, arm):
        """The target's density of covariates over that of a site's arm, uncapped."""

        def tilted(tilt):
            everyone = np.exp(tilt @ self.fitted.population.coarse).mean()
            return np.exp(tilt @ self.patients.coarse) / everyone

        return tilted(self.fitted.tilts.means[0]) / tilted(self.fitted.tilts_of(site)[arm])

    def w(self, p, mediator_arm):
        return np.minimum(self.to_target(p, mediator_arm), 25)

    def omega(self, k, p, arm, mediator_arm):
        ratio = self.density(p, mediator_arm) / self.density(k, arm)
        return np.minimum(self.to_target(k, arm) * ratio, 25)

    def residual(self, site, arm):
        """−Σₜ I(T̃ ≥ t) · S(ν) / (S(t) G(t−)) · (dNₜ − λₜ), with G held at 0.1."""
        hazard = expit(self.linear("hazard", site, arm))
        survival = np.cumprod(1 - hazard, axis=0)
        uncensored = np.cumprod(1 - expit(self.linear("censoring", site, arm)), axis=0)
        interval = np.arange(1, len(hazard) + 1)[:, None]
        fails = self.patients.event & (self.patients.last == interval)
        weight = survival[-1] / survival / np.maximum(uncensored, 0.1)
        return -np.sum((self.patients.last >= interval) * weight * (fails - hazard), axis=0)


def influence(fitted, patients, b, k, p, arm, mediator_arm):
    """By source, each patient's term of θ[k, p]. `b` has coefficients on the fine terms."""
    terms = {site: np.zeros(len(own.arm)) for site, own in patients.items()}
    at_k, at_p = (PlainModels(fitted, patients[site]) for site in (k, p))
    weighted = at_k.omega(k, p, arm, mediator_arm) * at_k.residual(k, arm)
    terms[k] += (patients[k].arm == arm) * weighted / fitted.arm_rows[k][arm]
    weighted = at_p.w(p, mediator_arm) * (at_p.survival(k, arm) - b @ patients[p].fine)
    terms[p] += (patients[p].arm == mediator_arm) * weighted / fitted.arm_rows[p][mediator_arm]
    return terms


def second_order_bias(fitted, true, miscounts, b, k, p, arm, mediator_arm):
    """The estimator's bias if the models were `true`, over each source's synthetic patients.

    `miscounts` has, by source and arm, the real number of patients over the released one.
    """
    patients, counts = fitted.patients(k)
    used, right = PlainModels(fitted, patients), PlainModels(true, patients)
    pair = (k, p, arm, mediator_arm)
    errors = used.omega(*pair) * miscounts[k][arm] - right.omega(*pair)
    errors *= right.survival(k, arm) - used.survival(k, arm)
    bias = errors @ (counts * (patients.arm == arm)) / fitted.arm_rows[k][arm]

    patients, counts = fitted.patients(p)
    used, right = PlainModels(fitted, patients), PlainModels(true, patients)
    errors = used.w(p, mediator_arm) * miscounts[p][mediator_arm] - right.w(p, mediator_arm)
    errors *= used.survival(k, arm) - b @ patients.fine
    errors *= (
        np.minimum(right.density(p, mediator_arm) / used.density(p, mediator_arm), np.e**3) - 1
    )
    return (
        bias + errors @ (counts * (patients.arm == mediator_arm)) / fitted.arm_rows[p][mediator_arm]
    )
