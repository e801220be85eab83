"""Memory that the generated code borrows from its caller, and changes in place."""

import ctypes
from typing import Any

import numpy as np

from .code import Staging

_DOUBLE = np.dtype(float)


def is_doubles(array: np.ndarray, shape: tuple[int, ...], order: Any = "C") -> bool:
    """Tell whether an array is what machine code takes it for."""
    return array.shape == shape and array.dtype == _DOUBLE and array.flags[order]


def address_of(array: Any) -> int:
    """Return the address of a contiguous array."""
    try:
        # Three times as fast as `array.ctypes.data`.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, empty, or stored by columns
        return array.ctypes.data


class Shared:
    """An array that is passed by its address. A subclass says what it holds."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def address(self) -> int:
        """Return the address to pass."""
        return address_of(self.array)

    def fits(self, example: Any, n: int) -> bool:
        """Tell whether code that was built for an `example` may take this."""
        return True

    def borrow(self, code: Staging, pointer: str) -> Any:
        """Return the `Borrowed` that stands for this while code is generated."""
        return Borrowed(code, pointer)


class Borrowed:
    """The generated code's view of a `Shared`."""

    def __init__(self, code: Staging, pointer: str) -> None:
        self.code, self.pointer = code, pointer
