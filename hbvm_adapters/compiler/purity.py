"""Whether a function keeps memory between calls, found without calling it."""

from collections.abc import Callable

from .passes import Passes
from .refusals import Keeps
from .signature import Signature


def what_is_kept(function: Callable, signature: Signature) -> Keeps:
    """Trace a function with its side effects dropped."""
    return Passes(function, signature, strict=True).what_is_kept()
