"""Refuse a term whose function changed its meaning while later terms were being stated.

Functions are read when the problem is solved, so a variable that is changed after the whole
statement is followed. One that is changed between two terms may be meant for either.
"""

from collections.abc import Callable, Hashable, Sequence, Set
from dataclasses import dataclass
from typing import Any

from rbeim.errors import ProblemError

_WATCHED = 32  # the latest terms, which each new one reads again; more would cost a square

Meaning = Callable[[Any], Hashable]


@dataclass(eq=False)
class _Record:
    """A term's `meaning` and outer `variables` when it was stated, or at the last solve."""

    meaning: Hashable
    variables: dict[str, Any]
    solved: bool = False


def _is_same(left: Any, right: Any) -> bool:
    plain = isinstance(left, int | float | str) and isinstance(right, int | float | str)
    return left is right or (plain and left == right)


class Changes:
    """Keeps what each term meant. A term has a `label` and `variables()`.

    `meaning(term)` is equal for as long as the term computes the same, and None if it fails.
    """

    def __init__(self) -> None:
        self._records: dict[Any, _Record] = {}
        self._refusal = ""

    def __getstate__(self) -> dict[str, Any]:
        # A copy's data fields are other objects than its functions read, so meanings would differ.
        return {"_records": {}, "_refusal": self._refusal}

    def _has_changed(self, term: Any, now: Hashable, meaning: Meaning) -> bool:
        """A function that differs at every call is not changed but wrong, as its check will say."""
        then = self._records[term].meaning
        return None not in (then, now) and now != then and meaning(term) == now

    def _message(self, term: Any) -> str:
        then, now = self._records[term].variables, term.variables()
        names = [name for name in then if not _is_same(then[name], now.get(name))]
        what = (
            f"the reassigned or loop variable {names[0]!r}"
            if names
            else f"data{' in ' * bool(then)}{', '.join(map(repr, then))}"
        )
        return (
            f"{term.label} reads {what}, which changed before a later term was added, so it is not "
            "clear which value is meant. Give each term its own variable or copy, or bind it with "
            "a default, as in `lambda mu, k=k: ...`"
        )

    def review(
        self, earlier: Sequence[Any], names: Set[str], shared: Meaning, meaning: Meaning
    ) -> None:
        """Look again at the earlier terms, as the statement goes on with these outer variables.

        `shared` is `meaning`, but may read a form once for all the terms that have it.
        """
        for term in earlier[-_WATCHED:]:
            record = self._records.get(term)
            # After a solve a change is meant for the next, unless the new term reads it as well.
            if record is None or (record.solved and names.isdisjoint(record.variables)):
                continue
            if not self._refusal and self._has_changed(term, shared(term), meaning):
                self._refusal = self._message(term)

    def note(self, term: Any, now: Hashable) -> None:
        self._records[term] = _Record(now, term.variables())

    def settle(self, terms: Sequence[Any], meanings: Sequence[Hashable], meaning: Meaning) -> None:
        """Before a solve: raise if a change is in doubt, and else accept the terms as they are."""
        if self._refusal and not self._records:
            raise ProblemError(self._refusal)
        for index, (term, now) in enumerate(zip(terms, meanings, strict=True)):
            if term in self._records and self._has_changed(term, now, meaning):
                unwatched = index < len(terms) - 1 - _WATCHED and not self._records[term].solved
                if self._refusal or unwatched:
                    raise ProblemError(self._refusal or self._message(term))
        self._refusal = ""
        for term, now in zip(terms, meanings, strict=True):
            old = self._records.get(term)
            if old is None or not old.solved or old.meaning != now:
                self._records[term] = _Record(now, term.variables(), solved=True)
