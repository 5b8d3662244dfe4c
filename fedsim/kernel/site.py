"""A site: it keeps up with the shared state, and answers declared steps through its gate."""

import io
import logging
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from fedsim.errors import DisclosureError, InputError
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.gate import Gate
from fedsim.kernel.messages import Envelope, Refusal, Reply
from fedsim.kernel.plugins import PluginAtSite, PluginRequest, PluginRows
from fedsim.kernel.policy import Policy, strictest
from fedsim.kernel.steps import Output, Shape, Step, outputs_of
from fedsim.kernel.supplies import SharedState, SiteName, Supplies
from fedsim.shipping import OWN_PACKAGES

OPEN_SESSIONS = 8
"""How many analyses a site keeps up with at once. An older one must catch up again."""

_SHIPPED = "<dynamic-code>"  # what cloudpickle calls the file of code that it sent by value


class Site:
    """`given` is what providers may ask for, such as a way to load the rows.

    `input_errors` are further exceptions whose text is safe to send.
    """

    def __init__(
        self,
        name: str,
        own_policy: Callable[[], Policy],
        given: Mapping[type, Any],
        input_errors: tuple[type[Exception], ...] = (),
    ) -> None:
        self._name, self._own_policy, self._given = name, own_policy, given
        self._input_errors: tuple[type[Exception], ...] = (InputError, *input_errors)
        self._sessions: dict[str, _Session] = {}

    def answer(self, envelope: bytes) -> bytes:
        """Reply. Nothing is raised, printed or logged, since any of that may quote rows."""
        streams, level = (sys.stdout, sys.stderr), logging.root.manager.disable
        sys.stdout = sys.stderr = io.StringIO()
        logging.disable()
        try:
            with warnings.catch_warnings(record=True):
                return encode(self._reply(decode(envelope)))
        except Exception as error:
            return encode(self._refusal(error))
        finally:
            sys.stdout, sys.stderr = streams
            logging.disable(level)

    def _reply(self, envelope: Envelope) -> Reply | Refusal:
        session = self._open(envelope.session)
        if session.posts < envelope.first_post:
            return Refusal("stale", "it has restarted, and must catch up")
        for post in envelope.posts[session.posts - envelope.first_post :]:
            key, value = decode(post)
            session.state[key] = decode(value)
            session.posts += 1
        return session.run(envelope.request)

    def _open(self, name: str) -> "_Session":
        session = self._sessions.pop(name, None)
        self._sessions[name] = session or _Session(self._name, self._own_policy, self._given)
        if len(self._sessions) > OPEN_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return self._sessions[name]

    def _refusal(self, error: Exception) -> Refusal:
        """Only the project's own errors may speak. Of any other, the type and the place leave."""
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__package__")).partition(".")[0] in OWN_PACKAGES:
            if isinstance(error, DisclosureError):
                return Refusal("disclosure", str(error))
            if isinstance(error, self._input_errors):
                return Refusal("input", str(error))
        return Refusal(
            "failure",
            f"it raised {type(error).__name__} at {_place(error)}. The error's text stays at the "
            "site, since it may quote patients' values.",
        )


def _place(error: Exception) -> str:
    """The file and line of an error: the last within a user's shipped code, if it ran any."""
    frames = list(traceback.walk_tb(error.__traceback__))
    shipped = [(frame, line) for frame, line in frames if frame.f_code.co_filename == _SHIPPED]
    *_, (frame, line) = shipped or frames
    return f"{Path(frame.f_globals.get('__file__') or frame.f_code.co_name).name}:{line}"


class _Session:
    """A site's view of one analysis."""

    def __init__(
        self, site: str, own_policy: Callable[[], Policy], given: Mapping[type, Any]
    ) -> None:
        self.state, self.posts = SharedState(), 0
        self._site, self._own_policy, self._given = site, own_policy, given
        self._public = Supplies(self.state, {SiteName: site}, public=True)
        self._last_step: type | None = None

    def run(self, request: Any) -> Reply:
        if isinstance(request, PluginRequest):
            plugin = PluginAtSite(request, self.state, self._policy)
            gate = Gate(self._policy, plugin.outputs, lambda output: self._shapes(request, output))
            return gate.reply(plugin.contributions(self._supplies.get(PluginRows)))
        if not isinstance(request, Step):
            raise DisclosureError("it answers declared requests only.")
        kind = type(request)
        if kind is not self._last_step:
            self._supplies.drop_transient()
            self._last_step = kind
        gate = Gate(self._policy, outputs_of(request), lambda output: self._shapes(request, output))
        return gate.reply(self._supplies.call(kind.at_site, request))

    def _shapes(self, request: Any, output: Output[Any]) -> Mapping[Any, Shape]:
        if output.parts is not None:
            return self._public.call(output.parts, request)
        return {None: output.shape(request) if callable(output.shape) else output.shape}

    @cached_property
    def _policy(self) -> Policy:
        return strictest(self._own_policy(), self.state[Policy.__name__])

    @cached_property
    def _supplies(self) -> Supplies:
        return Supplies(self.state, {**self._given, SiteName: self._site, Policy: self._policy})
