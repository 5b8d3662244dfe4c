"""What left each site, read from the ledger, and whether the ledger is whole."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from hashlib import sha256
from math import inf
from pathlib import Path
from typing import Any

import pandas as pd

from fedsim.auditing import site_ledger
from fedsim.auditing.exposure import Exposure, contents_of
from fedsim.auditing.spent import overspending, spending_text
from fedsim.errors import InputError
from fedsim.exchange.identities import CARD, read_card
from fedsim.formatting import bullets, size, text_table
from fedsim.kernel.coordinator.spending import Spending
from fedsim.kernel.ledger import DAMAGE, HASH_FIELD, LEDGER_FORMAT, LedgerEntry, chain_hash
from fedsim.kernel.messages import READABLE
from fedsim.privacy.differential.accounts import SiteSpending, spent_by_site
from fedsim.storage.folders import LEDGER, PAYLOADS, RESULT, UNFINISHED


@dataclass
class _Flow:
    messages: int = 0
    bytes: int = 0
    fewest_rows: int | None = None
    opaque: bool = False

    def add(self, entry: LedgerEntry) -> None:
        self.messages += 1
        self.bytes += entry["bytes"]
        self.fewest_rows = min(filter(None, (self.fewest_rows, entry["rows"])), default=None)
        self.opaque |= entry["opaque"]


@dataclass
class Audit:
    """`problems` lists every sign that the record was changed, and any site that spent more than
    the run declared."""

    problems: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    entries: int = 0
    head: str = ""
    finished: bool = False
    _verdicts: list[str] = field(default_factory=list)
    _exposure: Exposure = field(default_factory=Exposure)
    _flows: dict[tuple[str, str, str], _Flow] = field(default_factory=lambda: defaultdict(_Flow))
    _sites: dict[str, _Flow] = field(default_factory=lambda: defaultdict(_Flow))
    _relayed: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    _refused: Counter[str] = field(default_factory=Counter)
    _terms: tuple[float, float, bool] | None = None
    _spending: Spending = field(default_factory=Spending)

    @property
    def spent(self) -> dict[str, dict[str, Any]]:
        """In a private run, each site's `epsilon`, its `rho`, and what it spent that `on`."""
        return {site: own.model_dump() for site, own in self._spent.items()}

    @property
    def _spent(self) -> dict[str, SiteSpending]:
        return spent_by_site(self._spending, self._terms[1]) if self._terms else {}

    @property
    def _overspent(self) -> list[str]:
        return overspending(self._terms[0], self._spent) if self._terms else []

    @property
    def risks(self) -> list[str]:
        """Where the run may have revealed more than sums over many patients."""
        return self._exposure.every_risk()

    def exposure(self) -> pd.DataFrame:
        """What the coordinator could read of each site, what only in a sum, and what not at all."""
        return self._exposure.table()

    def table(self) -> pd.DataFrame:
        """What each site sent to the coordinator, by phase and contents."""
        rows = [(*key, *vars(flow).values()) for key, flow in self._flows.items()]
        columns = ["site", "phase", "contents", "messages", "bytes", "fewest_rows", "opaque"]
        return pd.DataFrame(rows, columns=columns).sort_values(
            "site", kind="stable", ignore_index=True
        )

    def by_site(self) -> pd.DataFrame:
        """The same in one row for each site, as the report shows it."""
        rows = [
            (
                site,
                f.messages,
                size(f.bytes),
                f.fewest_rows or "–",
                len(self._relayed[site] - {site}),
                "yes" if f.opaque else "no",
                self._refused[site],
            )
            for site, f in sorted(self._sites.items())
        ]
        columns = [
            "Site",
            "Messages",
            "Sent",
            "Fewest patients",
            "Sites given its models",
            "Opaque",
            "Refused",
        ]
        return pd.DataFrame(rows, columns=columns)

    def summary(self) -> str:
        """The text that `fedsim audit` prints."""
        table = self.table()
        table["bytes"] = table["bytes"].map(size)
        table["fewest_rows"] = table.fewest_rows.map(lambda n: "–" if pd.isna(n) else int(n))
        table["opaque"] = table.opaque.map({True: "OPAQUE", False: "no"})
        relays = [
            f"{site} → {', '.join(sorted(to - {site}))}"
            for site, to in sorted(self._relayed.items())
            if to - {site}
        ]
        verdict = f"The hash chain of {self.entries} entries is intact. Its head is {self.head}."
        if not self.finished:
            verdict += (
                "\nNo result.json records its end, so entries cut from the end would not show."
            )
        verdict = "\n".join([verdict, *self._verdicts])
        is_changed = len(self.problems) > len(self._overspent)
        heading = "THE RECORD HAS BEEN CHANGED" if is_changed else "THE BUDGET WAS EXCEEDED"
        parts = [
            bullets(heading, self.problems) or verdict,
            spending_text(*self._terms, self._spent) if self._terms else "",
            self._exposure.text(),
            "Sent by each site to the coordinator:\n"
            + text_table(table.rename(columns=lambda c: c.replace("_", " "))),
            "In all:\n" + text_table(self.by_site()),
            bullets("Models and totals passed on by the coordinator", relays),
            bullets("Refused", self.refusals) or "Nothing was refused.",
        ]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.summary()


def audit(folder: str | Path, compare: str | Path | None = None) -> Audit:
    """Read and verify the ledger of a run, or that of a site.

    Args:
        folder: The run's output folder, finished or not; or a site's own folder.
        compare: A folder of the other kind. The two ledgers must then agree on every message.

    Example:
        >>> result.save("out/audited")
        >>> fedsim.audit("out/audited").problems
        []
    """
    folder = _with_ledger(Path(folder))
    found = _of_site(folder) if (folder / CARD).exists() else _of_run(folder)
    if compare is None:
        return found
    other = _with_ledger(Path(compare))
    if (folder / CARD).exists() == (other / CARD).exists():
        raise InputError("Compare a site's own folder with the output folder of `fedsim analyze`.")
    own, coordinators = (folder, other) if (folder / CARD).exists() else (other, folder)
    comparison = site_ledger.compare(read_card(own / CARD).name, own, coordinators)
    found.problems += [f"In {other}: {text}" for text in audit(other).problems]
    found.problems += comparison.problems
    found._verdicts.append(comparison.verdict)
    return found


def _with_ledger(folder: Path) -> Path:
    if not (folder / RESULT).exists() and (folder / UNFINISHED / LEDGER).exists():
        folder /= UNFINISHED
    if not (folder / LEDGER).is_file():
        raise InputError(
            f"{folder} has no {LEDGER}. Give the output folder of `fedsim analyze`, or the "
            "folder of a site that has answered."
        )
    return folder


def _of_site(folder: Path) -> Audit:
    card = read_card(folder / CARD)
    found = read_ledger(folder)
    found.finished = True
    found.problems += site_ledger.signature_problems(folder, card.keys)
    found._verdicts.append(f"Each is signed by site {card.name}, {card.keys.fingerprint}.")
    return found


def _of_run(folder: Path) -> Audit:
    found = read_ledger(folder)
    if (folder / RESULT).exists():
        found.finished = True
        try:
            recorded = json.loads((folder / RESULT).read_text(encoding="utf-8"))["communication"]
            if (recorded["messages"], recorded["ledger_head"]) != (found.entries, found.head):
                found.problems.append(
                    f"The ledger does not end as {RESULT} says: it has {found.entries} of "
                    f"{recorded['messages']} entries, or its chain was rewritten."
                )
        except DAMAGE:
            found.problems.append(f"{RESULT} is damaged, so the ledger's end cannot be checked.")
    return found


def read_ledger(folder: Path) -> Audit:
    found = Audit()
    payloads = folder / PAYLOADS if (folder / PAYLOADS).exists() else None
    with (folder / LEDGER).open(encoding="ascii", errors="replace") as file:
        for line in file:
            found.entries += 1
            try:
                entry = json.loads(line)
                body, _, tail = line.rstrip().rpartition(HASH_FIELD)
                chained = tail == f'{chain_hash(found.head, body)}"}}'
                if not chained:
                    found.problems.append(
                        f"Line {found.entries} was edited, or an entry before it is missing."
                    )
                elif entry["format"] > LEDGER_FORMAT:
                    raise InputError(
                        "This ledger was written by a later fedsim. Upgrade to read it."
                    )
                found.head = str(entry["hash"])
                if chained or _is_well_formed(entry):
                    _tally(found, entry)
                if payloads and not _payload_matches(payloads, entry["digest"]):
                    found.problems.append(
                        f"The payload of line {found.entries} is edited or missing."
                    )
            except DAMAGE:
                found.problems.append(f"Line {found.entries} is not a ledger entry.")
    found.problems += found._overspent
    return found


def _is_well_formed(entry: LedgerEntry) -> bool:
    """Whether an edited entry can still be counted beside the others."""
    texts = [entry["sender"], entry["receiver"], entry["phase"], *entry.get("relays", ())]
    counts = [entry["bytes"], entry.get("rows") or 0, entry.get("summed_among") or 0]
    return all(type(text) is str for text in texts) and all(type(n) is int for n in counts)


def _payload_matches(payloads: Path, digest: str) -> bool:
    path = payloads / digest
    return digest.isalnum() and path.is_file() and sha256(path.read_bytes()).hexdigest() == digest


def _contents(entry: LedgerEntry) -> str:
    described = (
        ", ".join(words) + ("" if protection == READABLE else f" ({protection})")
        for protection, words in contents_of(entry).items()
    )
    plugin = f" (plug-in {entry['answers']})" if entry.get("plugin") else ""
    return ("; ".join(described) or "nothing") + plugin


def _tally(found: Audit, entry: LedgerEntry) -> None:
    found._exposure.add(entry)
    if "privacy" in entry:
        epsilon, delta, seeded = entry["privacy"]
        if not 0 < delta < 1:
            raise ValueError(delta)
        if "run" in entry:  # a site's ledger has many runs, and the last is shown
            found.problems += found._overspent
            found._spending = Spending()
        found._terms = float(epsilon), float(delta), bool(seeded)
    if "release" in entry:
        rho = {str(words): float(value) for words, value in entry["rho"].items()}
        if not all(0 < value < inf for value in rho.values()):
            raise ValueError(rho)
        found._spending.add(entry["sender"], str(entry["release"]), rho)
    if "missing" in entry:
        found.problems.append(
            f"An earlier attempt exchanged {entry['missing']} messages or more, and their record "
            "was lost or changed."
        )
    if "answers" not in entry:
        for origin in entry.get("relays", ()):
            found._relayed[origin].add(entry["receiver"])
        return
    site = entry["sender"]
    refused = entry.get("refused", "")
    contents = "refusal" if refused else _contents(entry)
    found._flows[site, entry["phase"], contents].add(entry)
    found._sites[site].add(entry)
    if refused and not refused.startswith("stale"):
        found._refused[site] += 1
        found.refusals.append(f"{site}, round {entry['round']} ({entry['phase']}), {refused}")
