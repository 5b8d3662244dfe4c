"""A site: it loads its own rows, and answers a closed set of requests through its gate."""

import io
import logging
import sys
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from estimators.learners.base import CannotFitError, LearnerError
from fedsim.errors import DisclosureError, InputError
from fedsim.protocol import messages as m
from fedsim.protocol.codec import decode, encode
from fedsim.site.gate import Gate
from fedsim.site.holdings import Holdings
from fedsim.site.session import Session
from fedsim.site.sources import Source
from fedsim.site.steps.describe import describe
from fedsim.site.steps.local_fit import fit_local
from fedsim.site.steps.once import answer_once
from fedsim.site.steps.prepare import prepare
from fedsim.site.steps.regress import regress
from fedsim.site.steps.shared_fit import descend, differentiate
from fedsim.site.steps.spread import spread
from fedsim.site.steps.target import fluctuate, target
from fedsim.site.steps.total import total
from fedsim.study.schema import SitePolicy

STEPS: dict[type, Callable[[Any, Session], m.Reply]] = {
    m.Describe: describe,
    m.Prepare: prepare,
    m.FitLocal: fit_local,
    m.Differentiate: differentiate,
    m.Descend: descend,
    m.Regress: regress,
    m.Target: target,
    m.Fluctuate: fluctuate,
    m.Total: total,
    m.Spread: spread,
    m.AnswerOnce: answer_once,
}
OPEN_SESSIONS = 8
"""How many analyses a site keeps up with at once. An older one must catch up again."""


class Site:
    def __init__(self, name: str, source: Source, policy: SitePolicy | None = None) -> None:
        self._holdings = Holdings(name, source, policy or SitePolicy())
        self._sessions: dict[str, Session] = {}

    def answer(self, envelope: bytes) -> bytes:
        """Reply. Nothing is raised, printed or logged, since any of that may quote rows."""
        streams, level = (sys.stdout, sys.stderr), logging.root.manager.disable
        sys.stdout = sys.stderr = io.StringIO()
        logging.disable()
        try:
            with warnings.catch_warnings(record=True):
                return encode(self._reply(envelope))
        except DisclosureError as error:
            refusal = m.Refusal("disclosure", str(error))
        except CannotFitError as error:
            refusal = m.Refusal(
                "input", f"a model would rest on {error}. Leave the site out, or pool it."
            )
        except (InputError, LearnerError) as error:
            refusal = m.Refusal("input", str(error))
        except Exception as error:
            refusal = m.Refusal("failure", _without_values(error))
        finally:
            sys.stdout, sys.stderr = streams
            logging.disable(level)
        return encode((m.Stamp(), refusal))

    def _reply(self, envelope: bytes) -> tuple[m.Stamp, m.Reply]:
        name, first_post, posts, request = decode(envelope)
        session = self._open(name)
        if session.posts < first_post:
            return m.Stamp(), m.Refusal("stale", "it has restarted, and must catch up")
        for post in posts[session.posts - first_post :]:
            key, value = decode(post)
            session.board[key] = value
            session.posts += 1
        if type(request) not in STEPS:
            raise DisclosureError("it answers declared requests only.")
        if not isinstance(request, m.Differentiate | m.Descend):
            session.shares.clear()
        reply = STEPS[type(request)](request, session)
        if isinstance(reply, m.Summaries) and reply.notes:
            reply = replace(reply, notes=list(dict.fromkeys(reply.notes)))
        return Gate(session.site, session.policy, session.board).admit(request, reply), reply

    def _open(self, name: str) -> Session:
        session = self._sessions.pop(name, None) or Session(self._holdings)
        self._sessions[name] = session
        if len(self._sessions) > OPEN_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return session


def _without_values(error: Exception) -> str:
    """An exception's type and place. Its text stays here."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"it raised {type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}. The "
        "error's text stays at the site, since it may quote patients' values."
    )
