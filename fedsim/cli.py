"""The command line. Heavy packages are imported inside commands, so that help is instant."""

import atexit
import gc
import os
import sys
import time
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any

import typer

import fedsim
from fedsim.console import allow_any_encoding, complain, say
from fedsim.errors import FedsimError, InputError, WaitingError
from fedsim.node.commands import site_app

StudyFile = Annotated[Path, typer.Argument(help="The study file (TOML).", show_default=False)]
Out = Annotated[Path, typer.Option(help="The output folder.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Move an earlier result into a subfolder.")
]
Address = Annotated[
    str | None, typer.Option(help="Join this Ray cluster in place of starting one.")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting.")
]


def overrides(assignments: list[str] | None, address: str | None = None) -> dict[str, Any]:
    from fedsim.study.loading import merge, parse_overrides

    return merge(
        parse_overrides(assignments or []), {"federation": {"address": address}} if address else {}
    )


def phase_printer() -> Callable[[str], None]:
    start = time.monotonic()
    return lambda phase: complain(f"[{time.monotonic() - start:5.1f} s] {phase}")


def analyze(
    study: StudyFile,
    out: Out,
    assignments: Assignments = None,
    address: Address = None,
    overwrite: Overwrite = False,
    exchange: Annotated[
        str | None, typer.Option(help="For a proposal: the exchange, as a folder or a URL.")
    ] = None,
    wait: Annotated[bool, typer.Option("--wait", help="Wait for the sites' replies.")] = False,
    without: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="Go on without a site that is awaited.")
    ] = None,
) -> None:
    """Analyse a study, and write its result, ledger and report."""
    from fedsim import api
    from fedsim.exchange.proposal import is_proposal

    if exchange is not None:
        if assignments or address:
            raise InputError(
                "The sites approved the proposal as it is. Remove --set and --address."
            )
        result = api.analyze_proposal(
            study, exchange, out, overwrite, without or (), wait, phase_printer()
        )
    elif wait or without or is_proposal(study):
        raise InputError(
            "A proposal, --wait and --without need --exchange. Give its folder or URL."
        )
    else:
        deployment = api.deployment_from(study, None, overrides(assignments, address))
        result = api.analyze_deployment(deployment, out, overwrite, phase_printer())
    say(f"{result.summary()}\n\nThe report is {out / 'report.html'}")


def propose(
    study: StudyFile,
    cards: Annotated[list[Path], typer.Option("--card", help="A site's card.toml.")],
    out: Out,
    assignments: Assignments = None,
) -> None:
    """Turn a rehearsed study into a proposal for real sites to approve."""
    from fedsim.exchange import proposing
    from fedsim.exchange.identities import fingerprint
    from fedsim.exchange.proposal import ANALYST_KEY, PROPOSAL

    proposal = proposing.propose(study, overrides(assignments), cards, out)
    say(f"Send each site {out / PROPOSAL}, and keep {out / ANALYST_KEY} private.")
    say(f"Proposal: {fingerprint(proposal.digest)}\nThe analyst: {proposal.analyst.fingerprint}")
    for site, keys in proposal.sites.items():
        say(f"{site}: {keys.fingerprint}")


def check(study: StudyFile, assignments: Assignments = None, address: Address = None) -> None:
    """List a study's problems and each site's counts, without fitting."""
    from fedsim import api

    found = api.check_study(study, None, overrides(assignments, address))
    say(found.summary())
    if found.problems:
        raise typer.Exit(InputError.exit_status)


def init(
    table: Annotated[Path, typer.Argument(help="A table of patients.", show_default=False)],
    out: Annotated[
        Path | None, typer.Option(help="The study file to write; default: beside the table.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The table's encoding, if not UTF-8.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="The table's decimal mark, if ambiguous.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(help="The sheet, or R's data frame, if there are several.")
    ] = None,
) -> None:
    """Draft a commented study file from a table's columns."""
    from fedsim.intake.policy_files import policy_of_named_file
    from fedsim.study.drafting.draft import draft_study
    from fedsim.tables.table import FileOptions

    out = out or table.with_name(f"{table.name.split('.')[0]}.toml")
    if out.exists():
        raise InputError(f"{out} exists already. Choose another file with --out.")
    policy = policy_of_named_file(table)
    options = FileOptions(encoding, decimal, sheet)
    text = draft_study(table, os.path.relpath(table, out.parent), options, policy)
    out.write_text(text, encoding="utf-8")
    say(f"{text}\n# Written to {out}")


def audit(
    folder: Annotated[
        Path, typer.Argument(help="An output folder of analyze, or a site's folder.")
    ],
    compare: Annotated[
        Path | None, typer.Option(help="A folder of the other kind, whose ledger must agree.")
    ] = None,
) -> None:
    """Show what left each site, and verify the ledger."""
    found = fedsim.audit(folder, compare)
    say(found.summary())
    if found.problems:
        raise typer.Exit(InputError.exit_status)


def export(
    result: Annotated[Path, typer.Argument(help="An output folder of analyze.")],
    out: Out,
    formats: Annotated[
        list[str] | None,
        typer.Option("--format", help="docx, tex, csv, pdf, svg or png; repeatable."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier files.")] = False,
) -> None:
    """Write a result's methods, tables and figures for a manuscript."""
    say("\n".join(map(str, fedsim.Result.load(result).export(out, formats, overwrite))))


def identity(
    policy: Annotated[Path, typer.Argument(help="A site's policy file.", show_default=False)],
) -> None:
    """Print the public key by which other sites can pin this one. Gives its policy a secret."""
    from fedsim.privacy.identity import identity_in

    print(identity_in(policy))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fedsim {fedsim.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Those that come before a command."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Federated causal mediation analysis with survival outcomes.",
        callback=_options,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    for command in (analyze, check, init, export, propose, audit, identity):
        app.command()(command)
    app.add_typer(site_app(), name="site")
    for entry in entry_points(group="fedsim.commands"):
        entry.load()(app)
    return app


def main() -> None:
    allow_any_encoding()
    atexit.register(gc.freeze)  # the last search for garbage would take half a second
    try:
        build_app()()
    except WaitingError as error:
        say(str(error))
        sys.exit(error.exit_status)
    except FedsimError as error:
        complain(f"Error: {error}")
        sys.exit(error.exit_status)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        complain(f"Error: {error.strerror or error}{where}. Mend that, and run it again.")
        sys.exit(InputError.exit_status)
