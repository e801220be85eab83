"""Whether a function keeps memory between calls, found without calling it."""

from collections.abc import Callable

from .passes import Passes
from .refusals import Keeps, Memory
from .signature import Signature

_CONTAINERS = ("list", "bytes", "whole")


def what_is_kept(function: Callable, signature: Signature) -> Keeps:
    """Trace a function with its side effects dropped."""
    passes = Passes(function, signature, insist=True, patient=False)
    while True:
        try:
            passes.graph()
        except Memory:
            written = passes.trace.outside.written
            variables = (
                x for (how, *_), x in written.items() if how not in _CONTAINERS
            )
            return Keeps.STATE if any(variables) else Keeps.CONTENTS
        except Exception:
            # What a pass has found to be written, the next treats as memory.
            if passes.trace.outside.has_news:
                continue
        return Keeps.NOTHING
