"""A result as text for the terminal."""

from fedsim import formatting
from fedsim.auditing.spent import spending_text
from fedsim.formatting import bullets, wrap
from fedsim.results.document.effects import Plain
from fedsim.results.tables import effects as tables
from fedsim.results.text import wording
from fedsim.results.text.qualifications import qualifications


def summarize(document: Plain) -> str:
    estimator, effect = wording.leading(document)
    sources = [
        f"{role.replace('_', ' ').capitalize()} sources: "
        + ", ".join(_unit(document, unit) for unit in document[f"{role}_sources"])
        for role in document["roles"]
    ]
    serious, other = wording.split_warnings(document)
    parts = [
        wrap(" ".join(wording.answer(document))),
        bullets(wording.SERIOUS, serious),
        "\n".join(wrap(" ".join(each), "", "  ") for each in qualifications(document).items()),
        "\n".join(wrap(line, "", "  ") for line in sources),
        _effects(document),
        _effects(wording.of_competing(document)) if "competing" in document else "",
    ]
    components = tables.readable_heterogeneity(document)
    if len(components):
        title = f"Variance of {effect} between sources ({wording.estimator_title(estimator)}):"
        parts.append(f"{title}\n{formatting.text_table(components)}")
    parts += [
        communication(document),
        spending(document),
        bullets("Notes", document["notes"]),
        bullets("Privacy risks", risks(document)),
        bullets("Other warnings" if serious else "Warnings", other),
    ]
    return "\n\n".join(filter(None, parts))


def _effects(document: Plain) -> str:
    table = formatting.text_table(tables.readable_effects(document))
    return f"Effects are {wording.what_effects_are(document)}.\n{table}"


def risks(document: Plain) -> list[str]:
    """Results of the first release list none, and those among the warnings are not repeated."""
    listed = document.get("privacy", {}).get("risks", [])
    return [risk for risk in listed if risk not in document["warnings"]]


def spending(document: Plain) -> str:
    """Empty unless the run was private."""
    privacy = document.get("privacy", {})
    keys = ("epsilon", "delta", "seeded", "spent")
    return spending_text(*(privacy[key] for key in keys)) if "spent" in privacy else ""


def communication(document: Plain) -> str:
    counts = document["communication"]
    text = (
        f"{counts['rounds']} rounds, {counts['messages']} messages, "
        f"{formatting.size(counts['bytes'])}"
    )
    if counts["simulated_seconds"] or counts["restarts"]:
        text += (
            f"; {counts['retries']} retries, {counts['restarts']} restarts, "
            f"{formatting.number(counts['simulated_seconds'])} simulated seconds"
        )
    fits = document["diagnostics"].get("convergence", [])
    if fits:
        text += f". Shared models converged: {sum(fit['converged'] for fit in fits)} of {len(fits)}"
    return f"Communication: {text}."


def _unit(document: Plain, unit: str) -> str:
    members = document["pools"].get(unit)
    return f"{unit} ({', '.join(members)})" if members else unit
