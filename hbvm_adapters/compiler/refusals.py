"""The ways in which tracing stops."""

import itertools
import linecache
from enum import Enum, auto
from typing import NamedTuple


class Untraceable(TypeError):
    """A function cannot be compiled. The text gives the user's line and the reason.

    Attributes
    ----------
    fatal : bool
        Whether ``jit=True`` raises this. If not, the function may well be pure, and
        only the compiler falls short, so the run warns and goes on in Python.
    """

    fatal = True


class Unrepeatable(Untraceable, ValueError):
    """A function draws random numbers, or has memory."""


class Unfamiliar(Untraceable):
    """A function uses a corner of the language that the interpreter lacks."""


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
    """The trace does not go on. `places` are the calls under way, innermost first."""

    places: tuple[Place, ...] = ()
    # Whether the fault is the interpreter's, in what may be plain and pure Python.
    is_gap = False


class Refusal(Stop):
    """The function does what no graph can stand for. The text is the reason."""


class Unsupported(Refusal):
    """A pure operation has no machine code, though NumPy may still run it."""


class Impure(Refusal):
    """The result is not a function of the arguments."""


class Memory(Impure):
    """The result may depend on what an earlier call has stored."""


class Aliased(Refusal):
    """Two objects may be one, depending on a branch, and one was written to."""


class NeedsJax(Refusal):
    """The function uses JAX."""

    def __init__(self) -> None:
        super().__init__("It uses JAX, which only `jit=True` traces.")


class Raised(Stop):
    """On this branch, Python itself would raise an exception of this kind."""

    # This ends a trace only if all branches raise, yet the function was seen to run.
    is_gap = True

    def __init__(self, kind: type[BaseException], text: object = "") -> None:
        super().__init__(f"It raises {kind.__name__}" + (f": {text}" if text else "."))
        self.kind = kind


def gap(refusal: Refusal, applies: bool = True) -> Refusal:
    """Mark a refusal as one of Python itself, rather than of what a function does."""
    refusal.is_gap = applies
    return refusal


def not_compiled(error: Exception) -> Refusal:
    """Return the refusal of a use that a stand-in was not made for."""
    return Refusal(f"This is not compiled ({type(error).__name__}: {error}).")


def memory() -> Refusal:
    """Return the refusal of a function that keeps something between calls."""
    return Memory(
        "It has memory: its result depends on what an earlier call has stored. "
        "Make that value a component of the state."
    )


def randomness() -> Refusal:
    """Return the refusal of random numbers."""
    return Impure(
        "It draws random numbers. Draw them beforehand, and look them up by t."
    )
