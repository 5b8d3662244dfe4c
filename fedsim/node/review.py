"""A reply in words and numbers, as it is before it is masked or sealed, for a person to read."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fedsim.kernel.codec import decode
from fedsim.kernel.messages import MASKED, RELAYED, SEALED, Part, Reply
from fedsim.kernel.steps import Output


def grouped(reply: Reply, outputs: Mapping[str, Output[Any]], sent: Reply) -> dict[str, list[Part]]:
    """Its parts, by what they are and who reads them. `sent` is the reply as it would leave."""
    readers = {(part.output, part.key): _reader_of(part) for part in sent.parts}
    groups: dict[str, list[Part]] = {}
    for part in reply.parts:
        title = f"{outputs[part.output].words} ({readers[part.output, part.key]})"
        groups.setdefault(title, []).append(part)
    return groups


def _reader_of(sent: Part) -> str:
    if sent.protection == MASKED:
        return f"the analyst reads its sum over {sent.value.sites} sites, if the others add to it"
    return "only other sites read this" if sent.protection == SEALED else "the analyst reads this"


def summary_of(groups: Mapping[str, list[Part]], reply: Reply) -> str:
    remarks = [f"Remark: {text}." for text in (*reply.cautions, *reply.notes, *reply.risks)]
    lines = [*(_heading(title, parts) for title, parts in groups.items()), *remarks]
    return "\n".join(f"- {line}" for line in lines) or "- Nothing."


def details_of(groups: Mapping[str, list[Part]]) -> str:
    """Every number."""
    with np.printoptions(threshold=sys.maxsize, linewidth=100, precision=6, suppress=True):
        return "\n\n".join(
            "\n".join([f"## {title}", *(line for part in parts for line in _lines(part))])
            for title, parts in groups.items()
        )


def _heading(title: str, parts: list[Part]) -> str:
    fewest = min((part.patients for part in parts if part.patients), default=None)
    behind = f", each from at least {fewest} patients" if fewest else ""
    return f"{title}: {len(parts)} part{'s' * (len(parts) > 1)}{behind}."


def _lines(part: Part) -> Iterator[str]:
    yield part.output.replace("_", " ") + ("" if part.key is None else f", {part.key}") + ":"
    value = decode(part.value) if part.protection == RELAYED else part.value
    yield f"  {value}".replace("\n", "\n  ")
