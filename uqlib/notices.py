"""The one record in which every warning travels, from a reader or a fit to the report."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

Severity = Literal["serious", "warning", "note"]
Audience = Literal["client", "modeller"]
SEVERITIES = ("serious", "warning", "note")  # the gravest first
BETWEEN_SENTENCES = re.compile(r"(?<=\.) (?=[A-Z])")
_LONGEST = 400  # letters of a printed sentence


class Notice(UserWarning):
    """Something that the user should know, though the work goes on.

    Parameters
    ----------
    code
        Its kind, for programs. docs/results.md lists the codes.
    message
        What is wrong, where, and what to do about it.
    severity
        "serious" puts the results in doubt, a "warning" deserves a look, a "note" only informs.
    audience
        "client" if it limits what the results can be used for; "modeller" if it is about the
        files or the settings.
    events
        The storms that it is about, if any.
    gist
        The message without the names and numbers of one storm. Notices that share a code and a
        gist are shown once, with all their storms.
    """

    def __init__(
        self,
        code: str,
        message: str,
        severity: Severity = "warning",
        audience: Audience = "modeller",
        events: Sequence[str] = (),
        gist: str = "",
    ) -> None:
        super().__init__(code, message, severity, audience, tuple(events), gist)
        self.code = code
        self.message = message
        self.severity = severity
        self.audience = audience
        self.events = tuple(events)
        self.gist = gist or message

    def __str__(self) -> str:
        return self.message

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Notice) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.code, self.message, self.events))

    @property
    def line(self) -> str:
        """As a terminal or a notebook prints it, with long lists cut. The report has them."""
        sentences = [
            one if len(one) <= _LONGEST else f"{one[:_LONGEST].rpartition(' ')[0]} (and so on)."
            for one in BETWEEN_SENTENCES.split(self.message)
        ]
        return f"{'Note' if self.severity == 'note' else 'Warning'}: {' '.join(sentences)}"

    def about(self, event: str, place: str = "") -> "Notice":
        """The same notice for one storm, with `place` before its message."""
        message = f"{place}: {self.message}" if place else self.message
        return Notice(self.code, message, self.severity, self.audience, [event], self.gist)

    def changed(self, **fields: Any) -> "Notice":
        """The same notice, but for some of its fields."""
        return Notice.from_json(self.to_json() | fields)

    def to_json(self) -> dict[str, Any]:
        """As it stands in results files and in summary.json."""
        record: dict[str, Any] = {
            "code": self.code,
            "message": self.message,
            "severity": self.severity,
            "audience": self.audience,
            "events": list(self.events),
            "gist": self.gist,
        }
        if len(self.events) == 1:
            record["event"] = self.events[0]
        return record

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Notice":
        """The notice that was stored."""
        return cls(**{key: value for key, value in record.items() if key != "event"})


Warn = Callable[[Notice], None]


def emit(notice: Notice) -> None:
    """The `Warn` of the Python interface: an ordinary warning, which `collected` can catch."""
    warnings.warn(notice, stacklevel=3)


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """A list that, once the block ends, holds the notices that were emitted inside it."""
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        yield notices
    for one in caught:
        if isinstance(one.message, Notice):
            notices.append(one.message)
        else:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def merged(notices: Sequence[Notice]) -> list[Notice]:
    """One notice for each code and gist, naming all its storms; the gravest first."""
    groups: dict[tuple[str, str], list[Notice]] = {}
    for notice in dict.fromkeys(notices):
        groups.setdefault((notice.code, notice.gist), []).append(notice)
    shown = [_merge(group) for group in groups.values()]
    return sorted(shown, key=lambda notice: SEVERITIES.index(notice.severity))


def _merge(group: list[Notice]) -> Notice:
    gravest = min(group, key=lambda notice: SEVERITIES.index(notice.severity))
    if len(group) == 1:
        return gravest
    events = list(dict.fromkeys(event for notice in group for event in notice.events))
    message = gravest.gist
    if events:
        message += f" This concerns: {'; '.join(events)}."
    return Notice(gravest.code, message, gravest.severity, gravest.audience, events, gravest.gist)
