"""The draft for a table whose policy demands differential privacy. It shows the header alone."""

from fedsim.errors import printable
from fedsim.kernel.policy import Policy
from fedsim.study.drafting.roles import UNKNOWN, as_toml, named_for
from fedsim.study.schema import STUDY_FORMAT


def private_draft(names: list[str], relative_path: str, policy: Policy) -> str:
    def guess(role: str) -> str:
        return as_toml(named_for(role, names))

    epsilon = min(filter(None, (policy.max_epsilon, policy.total_epsilon)), default=UNKNOWN)
    delta = f"delta = {as_toml(policy.max_delta)}\n" if policy.max_delta else ""
    return f"""\
# A draft from the table's header alone, since its policy demands differential privacy. Check every
# line, then run `fedsim check` on it.
# The table's columns: {printable(", ".join(names))}

format = {STUDY_FORMAT}

[data]
file = {as_toml(relative_path)}
# site = {guess("site")}  # without a column of sites, the table is one cohort

[variables]
treatment = {guess("treatment")}
# treated = "..."  # needed unless the column is 0/1, true/false or yes/no
mediators = [{guess("mediator")}]  # measured after treatment, by the landmark
time = {guess("time")}
event = {guess("event")}
# event_value = "..."  # likewise
covariates = []  # only what was measured before treatment

[followup]
# landmark = 30  # when the mediator is known, if that is after time zero
grid = []  # interval ends; the last is the horizon

[privacy]
epsilon = {as_toml(epsilon)}  # at most what the policy allows
{delta}# Each covariate and mediator needs one of these, which must not come from the data.
bounds = {{}}  # as in {{ age = [18, 100] }}
levels = {{}}  # as in {{ sex = ["female", "male"] }}
"""
