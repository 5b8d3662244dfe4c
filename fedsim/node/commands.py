"""`fedsim site …`. Heavy packages are imported inside commands, so that help is instant."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedsim.console import complain, confirm, say
from fedsim.errors import DisclosureError, InputError, WaitingError, raise_all

if TYPE_CHECKING:
    from fedsim.exchange.folder import ExchangeFolder
    from fedsim.node.answering import Node, Reviewer, Turn

Folder = Annotated[Path, typer.Argument(help="The site's own folder.", show_default=False)]
ProposalFile = Annotated[
    Path, typer.Argument(help="The analyst's proposal.toml.", show_default=False)
]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask.")]


def init(
    folder: Folder,
    name: Annotated[str, typer.Option(help="The site's name in the study.")],
    data: Annotated[Path, typer.Option(help="Its table of patients.")],
    tables: Annotated[
        list[str] | None, typer.Option("--table", metavar="NAME=FILE", help="A further table.")
    ] = None,
) -> None:
    """Make a site's folder, with its keys and its public card."""
    from fedsim.exchange.identities import CARD
    from fedsim.node.home import SiteHome

    pairs = [each.partition("=") for each in tables or ()]
    raise_all(f"Write --table NAME=FILE, not {key}." for key, equals, _ in pairs if not equals)
    home = SiteHome.create(folder, name, data, {key: Path(file) for key, _, file in pairs})
    say(f"Send the analyst {folder / CARD}, and keep the rest of {folder} private.")
    say(f"Its fingerprint is {home.keys.public.fingerprint}.")


def approve(
    folder: Folder,
    proposal: ProposalFile,
    yes: Yes = False,
    plugins: Annotated[
        list[str] | None,
        typer.Option("--plugin", metavar="MODULE:NAME", help="Let this installed code run here."),
    ] = None,
) -> None:
    """Show what a proposal would take from this site, check the data, and approve it."""
    from fedsim.exchange.proposal import read_proposal
    from fedsim.node.approvals import Approvals
    from fedsim.node.briefing import brief
    from fedsim.node.home import SiteHome
    from fedsim.node.local_study import LocalStudy

    home = SiteHome(folder)
    study = LocalStudy.of(home, read_proposal(proposal), plugins or ())
    briefing = brief(study)
    say(f"{briefing.text}\n")
    raise_all(briefing.problems)
    if not (yes or confirm("Approve it?")):
        raise InputError("It is not approved. Answer y, or pass --yes.")
    Approvals(home).approve(study.proposal, plugins or ())
    say("Approved. Nothing leaves until `fedsim site answer` runs.")


def withdraw(folder: Folder, proposal: ProposalFile) -> None:
    """Withdraw approval. The site answers no more of that proposal, also while it is watching."""
    from fedsim.exchange.proposal import read_proposal
    from fedsim.node.approvals import Approvals
    from fedsim.node.home import SiteHome

    home = SiteHome(folder)
    name = home.name
    Approvals(home).withdraw(read_proposal(proposal))
    say(f"Site {name} has withdrawn. What it has sent cannot be called back.")


def answer(
    folder: Folder,
    exchange: Annotated[str, typer.Option(help="The exchange: a folder or a URL.")],
    watch: Annotated[bool, typer.Option("--watch", help="Go on until the run ends.")] = False,
    review: Annotated[
        bool, typer.Option("--review", help="Hold each reply until a person releases it.")
    ] = False,
) -> None:
    """Answer the requests that have come for this site."""
    from fedsim.exchange.folder import ExchangeFolder
    from fedsim.node.answering import Node
    from fedsim.node.home import SiteHome

    home = SiteHome(folder)
    with home.at_work():
        files = ExchangeFolder(exchange)
        node = Node(home, files, _ask_once() if review else None)
        turn = _watch(node, files) if watch else _told(node.take_turn(), set())
    if turn.refused:
        raise typer.Exit(DisclosureError.exit_status)
    if turn.held:
        say(f"Read it, and run `fedsim site release {folder}` and then this command again.")
        raise typer.Exit(WaitingError.exit_status)
    if not turn.done:
        say("There is nothing to answer.")


def release(folder: Folder, yes: Yes = False) -> None:
    """Show each reply that waits for review, and release it to be sent."""
    from fedsim.node.answering import release_held
    from fedsim.node.home import SiteHome

    def reviewer(summary: str, file: Path) -> bool:
        say(_for_review(summary, file))
        return yes or confirm("Release it?")

    home = SiteHome(folder)
    name = home.name
    say(
        f"Released at site {name}: {release_held(home, reviewer)}. `fedsim site answer` sends them."
    )


def _for_review(summary: str, file: Path) -> str:
    return f"This reply would leave:\n{summary}\nEvery number, before any mask, is in {file}"


def _ask_once() -> "Reviewer":
    asked = set[Path]()

    def reviewer(summary: str, file: Path) -> bool:
        if file in asked:
            return False
        asked.add(file)
        say(_for_review(summary, file))
        return confirm("Release it?")

    return reviewer


def _watch(node: "Node", files: "ExchangeFolder") -> "Turn":
    from fedsim.exchange.folder import POLL_SECONDS, ExchangeError
    from fedsim.node.answering import Turn

    said = set[str]()
    while True:
        try:
            turn = node.take_turn()
        except ExchangeError as error:
            turn = Turn(refused=[str(error)])
            files.reconnect()
        if _told(turn, said).is_over:
            return turn
        said = {*turn.refused, *turn.held}
        time.sleep(POLL_SECONDS)


def _told(turn: "Turn", said: set[str]) -> "Turn":
    for text in turn.refused:
        if text not in said:
            complain(text)
    for text in (*turn.done, *turn.held):
        if text not in said:
            say(text)
    return turn


def site_app() -> typer.Typer:
    app = typer.Typer(help="Take part in a study as a hospital.", no_args_is_help=True)
    for command in (init, approve, answer, release, withdraw):
        app.command()(command)
    return app
