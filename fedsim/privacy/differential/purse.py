"""What a site may still spend: within one run's budget, and within its policy's total."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from filelock import FileLock

from fedsim.errors import DisclosureError
from fedsim.formatting import number
from fedsim.kernel.messages import Reply
from fedsim.kernel.policy import DEFAULT_DELTA, Policy
from fedsim.kernel.privacy_terms import Account, PrivacyTerms, PrivateRequest
from fedsim.privacy.differential.books import Books, Debit, rho_of
from fedsim.privacy.differential.journal import Journal, forget_old_runs
from fedsim.privacy.differential.noise import epsilon_of, rho_within
from fedsim.storage.state import STATE_VARIABLE, state_folder

_ROUNDING = 1e-9  # of shares


class Purse:
    """One site's, for one run. Seeded noise repeats by itself, so it needs nothing on disk."""

    def __init__(self, site: str, terms: PrivacyTerms, policy: Policy, account: Account) -> None:
        self.budget = rho_within(terms.epsilon, terms.delta)
        self._site = site
        self._terms = terms
        self._policy = policy
        self._account = account
        self._in_memory = Journal(site, terms.run)

    def require_room(self) -> None:
        with self._records() as (journal, books):
            self._require_total(books.debits | self._debits_in(journal))

    def pay_for(self, request: PrivateRequest, digest: str, draw: Callable[[], Reply]) -> Reply:
        """The reply that was given to this `digest` before, or else a new one.

        It is recorded and then debited before it leaves. After a crash between the two, the next
        request enters the debit.
        """
        with self._records() as (journal, books):
            if digest not in journal.replies:
                debits = books.debits | self._debits_in(journal)
                self._require_total(debits)
                self._require_share(request, journal, debits)
                journal.write(digest, draw())
            books.enter(self._debits_in(journal))
            return journal.replies[digest]

    @contextmanager
    def _records(self) -> Iterator[tuple[Journal, Books]]:
        """No other run of this user's can spend while they are open."""
        if self._terms.seed is not None:
            yield self._in_memory, Books(None, Account())
            return
        try:
            folder = state_folder("privacy")
            with FileLock(folder / "lock"):
                forget_old_runs(folder)
                yield Journal(self._site, self._terms.run, folder), Books(folder, self._account)
        except OSError:
            raise DisclosureError(
                "it cannot record what it releases in its state folder, so it releases nothing. "
                f"Point {STATE_VARIABLE} at a lasting folder that it can write to."
            ) from None

    def _debits_in(self, journal: Journal) -> dict[str, Debit]:
        return {
            reply.charges[0].release: self._debit(sum(charge.rho for charge in reply.charges))
            for reply in journal.replies.values()
        }

    def _debit(self, rho: float) -> Debit:
        return Debit(run=self._terms.run, site=self._site, is_part=self._account.is_part, rho=rho)

    def _is_own(self, debit: Debit) -> bool:
        return (debit.run, debit.site) == (self._terms.run, self._site)

    def _require_total(self, debits: dict[str, Debit]) -> None:
        """For the whole of this run, so that none begins that could not end."""
        total = self._policy.total_epsilon
        if total is None:
            return
        delta = self._policy.max_delta or DEFAULT_DELTA
        others = [debit for debit in debits.values() if not self._is_own(debit)]
        allowed = rho_within(total, delta)
        if rho_of([*others, self._debit(self.budget)]) > allowed * (1 + _ROUNDING):
            spent = rho_of(others)
            left = epsilon_of(allowed - spent, self._terms.delta)
            remedy = f"Set `privacy.epsilon` under {number(left)}, or leave" if left else "Leave"
            raise DisclosureError(
                f"its policy allows ε = {total:g} over all runs (`total_epsilon`), and its rows "
                f"have spent {number(epsilon_of(spent, delta))}. {remedy} the site out."
            )

    def _require_share(
        self, request: PrivateRequest, journal: Journal, debits: dict[str, Debit]
    ) -> None:
        own = [debit.rho for debit in debits.values() if self._is_own(debit)]
        spent = sum(own) / self.budget
        known = max(len(own), self._terms.released.get(self._site, 0))
        is_behind = len(journal.replies) < known or spent < request.spent - _ROUNDING
        if self._terms.seed is None and is_behind:
            raise DisclosureError(
                "it has no record of what it released earlier in this run, as after a move to "
                "another machine, so it will release no more. A run in a new output folder spends "
                "a new budget."
            )
        if not 0 < request.share <= 1.0 - max(spent, request.spent) + _ROUNDING:
            raise DisclosureError(
                f"it has {max(1.0 - spent, 0.0):.1%} of its privacy budget left, and is asked for "
                f"{request.share:.1%}. Give earlier rounds a smaller `share`."
            )
