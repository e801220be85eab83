"""A Python function that machine code calls as it would a kernel."""

import copy
import ctypes
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from . import cache, machine

# The slots of the work space. The caller fills in the first, if it has spare columns.
_COLUMNS, _T, _X, _OUT, _STRIDE, _FACTOR, _DECLINED = range(7)

# The arguments and the result pass through memory, so that the Python side can be a
# generator. Unlike a function, that resumes inside its `try`, and loses no interrupt.
_FORWARD = f"""
define i64 @forward(ptr %numbers, ptr %scratch, ptr %t, ptr %x, ptr %out,
                    i64 %stride, double %factor) nounwind {{
  %t.at = getelementptr i64, ptr %scratch, i64 {_T}
  store ptr %t, ptr %t.at
  %x.at = getelementptr i64, ptr %scratch, i64 {_X}
  store ptr %x, ptr %x.at
  %out.at = getelementptr i64, ptr %scratch, i64 {_OUT}
  store ptr %out, ptr %out.at
  %stride.at = getelementptr i64, ptr %scratch, i64 {_STRIDE}
  store i64 %stride, ptr %stride.at
  %factor.at = getelementptr i64, ptr %scratch, i64 {_FACTOR}
  store double %factor, ptr %factor.at
  %declined.at = getelementptr i64, ptr %scratch, i64 {_DECLINED}
  store i64 1, ptr %declined.at
  %resume = load ptr, ptr %numbers
  call void %resume()
  %declined = load i64, ptr %declined.at
  ret i64 %declined
}}"""


@lru_cache(maxsize=8)
def _forward(processor: machine.Processor) -> tuple[machine.Library, int]:
    library = cache.library("callback", partial(machine.assemble, _FORWARD))
    return library, library.address("forward")


class Callback:
    """Has the attributes of a `Kernel` that machine code needs.

    Parameters
    ----------
    function : callable
        ``function(t, x)`` returns the results for the columns of `x`, or None to
        decline. It must keep neither argument, since they are views of the caller's.
    inputs, outputs : int
        The rows of `x` and of the results.
    """

    # Roughly the nanoseconds for one column.
    cost = 2000.0

    def __init__(self, function: Callable, inputs: int, outputs: int) -> None:
        self._function, self.inputs, self.outputs = function, inputs, outputs
        self._library, self.address = _forward(machine.processor())
        self.scratch = np.zeros(_DECLINED + 1, np.int64)
        self._errors: list[BaseException] = []
        calls = _serve(function, inputs, outputs, self.scratch, self._errors)
        next(calls)
        self._entry = ctypes.CFUNCTYPE(None)(partial(next, calls, None))
        # `ctypes.cast` would tie it into a cycle.
        self.numbers = np.array([ctypes.c_void_p.from_buffer(self._entry).value])

    def raise_error(self) -> None:
        """Raise what the function has raised, if anything."""
        if self._errors:
            error = self._errors[0]
            self._errors.clear()
            raise error

    def __deepcopy__(self, memo: dict) -> "Callback":
        return Callback(copy.deepcopy(self._function, memo), self.inputs, self.outputs)


def _serve(
    function: Callable,
    inputs: int,
    outputs: int,
    slots: np.ndarray,
    errors: list[BaseException],
) -> Iterator[None]:
    """Answer one call each time that this is resumed."""
    views: dict[bytes, list[np.ndarray]] = {}
    place, factor = slots[:_FACTOR], slots[_FACTOR:_DECLINED].view(float).reshape(())
    while True:
        # Nothing can pass through machine code, not even an interrupt.
        try:
            while True:
                yield
                if errors:
                    continue
                if (key := place.tobytes()) not in views:
                    views[key] = _views(place, inputs, outputs)
                t, x, out, spare = views[key]
                if (results := function(t, x)) is not None:
                    np.multiply(results, factor, out)
                    if spare.size:
                        spare[:] = out[:, :1]
                    slots[_DECLINED] = 0
        except GeneratorExit:
            return
        except BaseException as error:
            errors.append(error)


def _views(place: np.ndarray, inputs: int, outputs: int) -> list[np.ndarray]:
    """Return the times, the states, and the used and the spare columns of results."""
    columns, t, x, out, stride = place.tolist()

    def view(address: int, rows: int) -> np.ndarray:
        memory = (ctypes.c_double * (rows * stride)).from_address(address)
        return np.ctypeslib.as_array(memory).reshape(rows, stride)

    m, results = columns or stride, view(out, outputs)
    return [view(t, 1)[0, :m], view(x, inputs)[:, :m], results[:, :m], results[:, m:]]
