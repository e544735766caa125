"""The two failures that a user can meet, and help with misspelt names."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the place and the fix."""


class RunError(RuntimeError):
    """One run of a simulator failed. It costs that run alone, and the message is its reason."""


class RunTimeout(RunError):
    """A run was stopped at its time limit. With a longer limit it is tried again."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt name, or else lists the choices."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    if near := difflib.get_close_matches(str(name).casefold(), known, n=1):
        return f"Did you mean '{known[near[0]]}'?"
    if not known:
        return "There are none to choose from."
    more = f" and {len(known) - 20} more" if len(known) > 20 else ""
    return f"Choose from: {', '.join(list(known.values())[:20])}{more}."
