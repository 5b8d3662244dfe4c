"""The rows that phases add to a result's tables of diagnostics."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from estimators.estimand.chain import Chain
from estimators.estimand.nuisance import Nuisance
from estimators.methods.specification import Specification
from fedsim.kernel.codec import declare


@declare
@dataclass(frozen=True)
class Diagnostic:
    table: str
    row: dict[str, Any]


def significant(value: float, figures: int) -> float:
    """Diagnostics are published coarsely, so that two results do not give away one patient."""
    return float(f"{value:.{figures}g}")


def loss_rows(
    spec: Specification, nuisance: Nuisance, site: str, loss: float, held_out: bool
) -> list[Diagnostic]:
    """One row; but none for a further split or imputation, which would say the same again."""
    row = {
        "estimators": spec.title,
        "model": _model_name(spec.chain, nuisance),
        "site": site,
        "loss": significant(loss, 3),
        "held_out": held_out,
    }
    return [] if spec.is_repeat else [Diagnostic("losses", row)]


def term_row(chain: Chain, nuisance: Nuisance, site: str, term: str) -> Diagnostic:
    return Diagnostic("terms", {"model": _model_name(chain, nuisance), "site": site, "term": term})


def _model_name(chain: Chain, nuisance: Nuisance) -> str:
    if chain.has_visits:
        return f"{nuisance.name} given {nuisance.depth} blocks, after {nuisance.start} intervals"
    given = nuisance.depth and nuisance.kind in ("treatment", "membership", "missingness", "nested")
    return f"{nuisance.kind} given mediator block {nuisance.depth}" if given else nuisance.name


def as_tables(diagnostics: Iterable[Diagnostic]) -> dict[str, list[dict[str, Any]]]:
    tables: dict[str, list[dict[str, Any]]] = {}
    for diagnostic in diagnostics:
        tables.setdefault(diagnostic.table, []).append(diagnostic.row)
    return tables
