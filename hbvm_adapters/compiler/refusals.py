"""The ways in which tracing stops."""

import itertools
import linecache
from enum import Enum, auto
from typing import Any, NamedTuple


class Untraceable(TypeError):
    """A function cannot be compiled. The text gives the user's line and the reason.

    Attributes
    ----------
    fatal : bool
        Whether ``jit=True`` raises this. If not, the function may well be pure, and
        only the compiler falls short, so the run warns and goes on in Python.
    reason : str
        The text without its heading, if it has one.
    context : callable or None
        Makes the context in which the function is to be called.
    """

    fatal, reason = True, ""
    context: Any = None


class Unrepeatable(Untraceable, ValueError):
    """A function draws random numbers, or has memory."""


class Keeps(Enum):
    """What a function reads that an earlier call has written."""

    # Or nothing before a line that cannot be traced. Counters and logs are not read.
    NOTHING = auto()
    # A container, or values that do not depend on the state: it may be only a cache.
    CONTENTS = auto()
    # And it sets a variable by the state, as a latch does.
    STATE = auto()


class Place(NamedTuple):
    """A line of the user's."""

    file: str
    line: int
    function: str

    def __str__(self) -> str:
        source = linecache.getline(self.file, self.line).strip()
        heading = f'  File "{self.file}", line {self.line}, in {self.function}\n'
        return heading + (f"    {source}\n" if source else "")


def located(places: tuple[Place, ...]) -> str:
    """Show the user's own call, and the line at fault if that is in a package."""
    own = (place for place in places if "-packages" not in place.file)
    return "".join(map(str, dict.fromkeys([*itertools.islice(own, 1), *places[:1]])))


class Stop(Exception):
    """The trace does not go on here.

    Attributes
    ----------
    places : tuple of Place
        The calls under way, innermost first.
    fatal : bool
        As in `Untraceable`.
    """

    places: tuple[Place, ...] = ()
    fatal = True


class Refusal(Stop):
    """No graph can stand for an operation. The text is the reason.

    Unless Python can do the operation on constants, its result is opaque.
    """


class Impure(Refusal):
    """The result is not a function of the arguments."""


class Memory(Impure):
    """The result may depend on what an earlier call has stored."""

    def __init__(self) -> None:
        super().__init__(
            "It has memory: its result depends on what an earlier call has stored. "
            "Make that value a component of the state."
        )


class Aliased(Stop):
    """Two objects may be one, depending on a branch, and one was written to."""


class TooLong(Stop):
    """The function takes too long to trace or to compile."""

    def __init__(self) -> None:
        super().__init__(
            "It has too many operations to compile. Write long loops as operations on "
            "arrays."
        )


class NeedsJax(Stop):
    """The function uses JAX."""

    fatal = False

    def __init__(self) -> None:
        super().__init__("It uses JAX.")


class Raised(Stop):
    """On this branch, Python itself would raise an exception of this kind."""

    # This ends a trace only if all branches raise, yet the function was seen to run.
    fatal = False

    def __init__(self, kind: type[BaseException], text: object = "") -> None:
        super().__init__(f"It raises {kind.__name__}" + (f": {text}" if text else "."))
        self.kind = kind
        self.instance: object = None


def gap(reason: object, applies: bool = True) -> Refusal:
    """Return a refusal of what is plain and pure, but which the compiler lacks."""
    refusal = Refusal(str(reason))
    refusal.fatal = not applies
    return refusal


def as_refusal(error: Exception) -> Refusal:
    """Return the refusal for an error, as from a use that a stand-in is not for."""
    if isinstance(error, Refusal):
        return error
    return gap(f"This is not compiled ({type(error).__name__}: {error}).")


def randomness() -> Refusal:
    """Return the refusal of random numbers."""
    return Impure(
        "It draws random numbers. Draw them beforehand, and look them up by t."
    )
