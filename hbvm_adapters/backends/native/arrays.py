"""Arrays that stand for values of the generated code, and record what is done to them.

The last axis runs along SIMD lanes, and its length is known. The first axis is a loop:
over the n unknowns, or over the rows of a table. Arithmetic on the n rows is put off
until a result is needed, and then fused into one loop. It only ever reads the row that
it makes, so such a loop may overwrite what it reads.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from . import lanes as simd
from .code import VECTOR, Size, Staging, literal, padded
from .lanes import MASK, Row
from .machine import LANES

N = "%n"
"""The length of an axis that runs over the unknowns."""

Rows = str | int | None


class Memory(NamedTuple):
    """Where an array lies: rows are `pitch` doubles apart."""

    pointer: str
    pitch: int


class Counted(str):
    """The length of another axis, known only at run time, with its own memory."""

    allocate: Callable[[int], Memory]


class Staged:
    """A scalar, a vector along either axis, or a matrix.

    Parameters
    ----------
    code : Staging
    rows : N, int or None
    lanes : int or None
        With 1 or None, a row is a single scalar rather than vectors.
    make : callable
        Emits the row with a given index.
    boolean : bool
    memory : Memory, optional
    """

    __array_ufunc__ = None
    dtype, imag = np.dtype(float), 0.0

    def __init__(
        self,
        code: Staging,
        rows: Rows,
        lanes: int | None,
        make: Callable[[str], Row],
        boolean: bool = False,
        memory: Memory | None = None,
    ) -> None:
        self.code, self.rows, self.lanes = code, rows, lanes
        self.boolean, self.memory, self._make = boolean, memory, make
        self._index, self._row = "", make("") if rows is None else ()

    @property
    def wide(self) -> bool:
        """Whether a row is made of vectors."""
        return self.lanes not in (None, 1)

    @property
    def kind(self) -> str:
        """The LLVM type of each part of a row."""
        return _kind(self.wide, self.boolean)

    @property
    def shape(self) -> tuple:
        return tuple(x for x in (self.rows, self.lanes) if x is not None)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def real(self) -> "Staged":
        return self

    def row(self, i: str = "") -> Row:
        """Emit a row, once for each pass of a loop."""
        if self.rows is not None and (i != self._index or not i.startswith("%")):
            self._index, self._row = i, self._make(i)
        return self._row

    def vectors(self, i: str, lanes: int) -> Row:
        """Emit a row as vectors, broadcast over `lanes`."""
        row = self.row(i)
        if self.wide:
            return row
        return (simd.splat(self.code, row[0], self.boolean),) * (padded(lanes) // LANES)

    def __getitem__(self, key: Any) -> "Staged":
        if key is None and self.rows is None:
            return self
        if isinstance(self.rows, int) and isinstance(key, slice) and not key.start:
            assert self.memory is not None
            return in_memory(self.code, key.stop, self.lanes, self.memory)
        if self.rows is not None:
            if not (isinstance(key, tuple) and key[0] == slice(None)):
                raise IndexError("Only a table can lose rows, and only its last.")
            key = key[1]
        if key is None:
            return Staged(self.code, self.rows, 1, self.row, self.boolean, self.memory)
        assert self.lanes is not None and not self.boolean
        picks = key if isinstance(key, list) else range(self.lanes)[key]
        if isinstance(picks, int):
            return joined([(self, [picks])], None)
        return joined([(self, picks)], len(picks))

    def reduced(self, reduce: Callable[[Staging, Row, int], str]) -> "Staged":
        """Reduce each row to a scalar."""

        def make(i: str) -> Row:
            row = self.row(i)
            return (reduce(self.code, row, self.lanes or 0),) if self.wide else row

        return stored(Staged(self.code, self.rows, None, make))

    def argmin(self) -> "Staged":
        """Return the first lane that holds the least value, or NaN."""
        assert self.rows is None and self.lanes is not None
        least = -(-self).reduced(simd.largest)
        found = (self == least) | (self != self)
        return -where(found, -np.arange(self.lanes), -np.inf).reduced(simd.largest)

    def take(self, indices: "Staged", axis: int, mode: str = "clip") -> "Staged":
        """Pick rows, whose `indices` must be in range."""
        assert axis == 0
        code, source = self.code, stored(self)

        def make(i: str) -> Row:
            return source.row(code.value(f"fptosi double {indices.row(i)[0]} to i64"))

        return stored(Staged(code, indices.rows, self.lanes, make))

    def __abs__(self) -> "Staged":
        return intrinsic("fabs", self)

    def __neg__(self) -> "Staged":
        return elementwise(lambda k, a: self.code.value(f"fneg {k} {a}"), self)

    def __floordiv__(self, divisor: float) -> "Staged":
        assert divisor == 1
        return intrinsic("floor", self)

    def __mod__(self, divisor: float) -> "Staged":
        return self - self // divisor

    def __pow__(self, exponent: Any) -> "Staged":
        if not isinstance(exponent, np.ndarray):
            if exponent == 0.5:
                return intrinsic("sqrt", self)
            return intrinsic("pow", self, exponent)
        whole = exponent.astype(int)
        assert (whole == exponent).all() and whole.min() >= 0
        result, square = lift(self.code, np.ones(len(whole))), self
        for bit in range(int(whole.max()).bit_length()):
            result = result * where(whole >> bit & 1, square, 1.0)
            square = square * square
        return result

    def __bool__(self) -> NoReturn:
        raise TypeError("A staged value is not known yet; use `ops.select`.")

    if TYPE_CHECKING:
        # These and the other operators are added below.
        __sub__: Any
        __mul__: Any
        __rmul__: Any


def _kind(wide: bool, boolean: bool) -> str:
    if boolean:
        return MASK if wide else "i1"
    return VECTOR if wide else "double"


def scalar(code: Staging, name: str, boolean: bool = False) -> Any:
    """Wrap a value of the generated code."""
    return Staged(code, None, None, lambda _: (name,), boolean)


def from_vectors(
    code: Staging, rows: Rows, lanes: int | None, make: Callable[[str], Row]
) -> Any:
    """Return the array whose rows `make` gives as vectors, even if of one lane."""
    if lanes in (None, 1):
        return Staged(code, rows, lanes, lambda i: (simd.extract(code, make(i), 0),))
    return Staged(code, rows, lanes, make)


def in_memory(code: Staging, rows: Rows, lanes: int | None, memory: Memory) -> Any:
    """Return the array that lies in `memory`."""

    def make(i: str) -> Row:
        at = address(code, memory, i)
        if lanes in (None, 1):
            return (code.value(f"load double, ptr {at}"),)
        return simd.load(code, at, min(memory.pitch, padded(lanes or 1)))

    return Staged(code, rows, lanes, make, memory=memory)


def address(code: Staging, memory: Memory, i: str) -> str:
    """Return a pointer to a row."""
    return code.offset(memory.pointer, i or 0, f"[{memory.pitch} x double]")


def allocate(code: Staging, rows: Rows, pitch: int) -> Memory:
    """Find room in the work space."""
    if isinstance(rows, Counted):
        return rows.allocate(pitch)
    if rows == N:
        return Memory(code.allocate(Size(per_row=pitch)), pitch)
    return Memory(code.allocate(Size(fixed=padded(int(rows or 1) * pitch))), pitch)


def room_for(a: Staged) -> Memory:
    """Find room for an array like `a`."""
    return allocate(a.code, a.rows, padded(a.lanes or 1) if a.wide else 1)


def write(pairs: Sequence[tuple[Memory, Staged]]) -> None:
    """Write arrays to memory. Each row of all is read before any is written."""
    for rows in dict.fromkeys(a.rows for _, a in pairs):
        group = [(memory, a) for memory, a in pairs if a.rows == rows]
        code = group[0][1].code

        def copy(i: str, group: list = group, code: Staging = code) -> None:
            values = [a.row(i) for _, a in group]
            for (memory, a), row in zip(group, values, strict=True):
                assert not a.boolean
                at = address(code, memory, i)
                if a.wide:
                    simd.save(code, at, row, min(memory.pitch, padded(a.lanes)))
                else:
                    code.do(f"store double {row[0]}, ptr {at}")

        if rows is None:
            copy("")
        else:
            code.repeat(0, rows, copy)


def stored(a: Staged) -> Any:
    """Compute an array now, so that it is not computed again for each use."""
    if a.rows is None or a.memory is not None or a.boolean:
        return a
    memory = room_for(a)
    write([(memory, a)])
    return in_memory(a.code, a.rows, a.lanes, memory)


def lift(code: Staging, x: Any) -> Any:
    """Turn a number or a NumPy array into a constant of the generated code."""
    if isinstance(x, Staged):
        return x
    if isinstance(x, bool | np.bool_):
        return scalar(code, "true" if x else "false", True)
    x = np.asarray(x, float)
    if x.ndim == 0:
        return scalar(code, literal(float(x)))
    lanes = x.shape[-1]
    if x.ndim == 2 and len(x) > 1:
        pitch = padded(lanes) if lanes > 1 else 1
        table = np.zeros((len(x), pitch))
        table[:, :lanes] = x
        return in_memory(code, len(x), lanes, Memory(code.module.table(table), pitch))
    values = x.ravel().tolist()
    row = [simd.vector(values[j : j + LANES]) for j in range(0, lanes, LANES)]
    return Staged(
        code, None, lanes, lambda _: tuple(row if lanes != 1 else [literal(*values)])
    )


def _code_of(values: Sequence[Any]) -> Staging:
    return next(x.code for x in values if isinstance(x, Staged))


def elementwise(emit: Callable[..., str], *values: Any, boolean: bool = False) -> Any:
    """Apply ``emit(type, *parts)`` to arrays that broadcast; the type is a number's."""
    code = _code_of(values)
    arrays = [lift(code, x) for x in values]
    heights = {a.rows for a in arrays} - {None}
    widths = {a.lanes for a in arrays} - {None}
    lanes = max(widths, default=None)
    upright = any(a.rows is not None and a.lanes is None for a in arrays)
    if len(heights) > 1 or widths - {1, lanes} or (upright and widths):
        raise ValueError(f"Cannot broadcast {[a.shape for a in arrays]}.")
    wide = lanes not in (None, 1)

    def make(i: str) -> Row:
        rows = [a.vectors(i, lanes) if wide else a.row(i) for a in arrays]
        return tuple(emit(_kind(wide, False), *x) for x in zip(*rows, strict=True))

    result = Staged(code, next(iter(heights), None), lanes, make, boolean)
    # A table is made to be used many times.
    return result if isinstance(result.rows, str) else stored(result)


def intrinsic(name: str, *values: Any) -> Any:
    """Apply one of LLVM's functions."""
    code = _code_of(values)
    return elementwise(lambda k, *parts: code.intrinsic(name, k, *parts), *values)


def where(test: Any, yes: Any, no: Any) -> Any:
    """Pick entry by entry, as `numpy.where` does."""
    code = _code_of((test, yes, no))
    test, yes, no = (lift(code, x) for x in (test, yes, no))
    assert yes.boolean == no.boolean

    def emit(number: str, test: str, a: str, b: str) -> str:
        mask, kind = _kind(number == VECTOR, True), _kind(number == VECTOR, yes.boolean)
        return code.value(f"select {mask} {test}, {kind} {a}, {kind} {b}")

    test = test if test.boolean else test != 0
    return elementwise(emit, test, yes, no, boolean=yes.boolean)


def joined(parts: Sequence[tuple[Staged, Sequence[int]]], lanes: int | None) -> Any:
    """Put the chosen lanes of several arrays side by side."""
    first, picks = parts[0]
    code = first.code
    if lanes in (None, 1):

        def single(i: str) -> Row:
            row = first.row(i)
            return (simd.extract(code, row, picks[0]),) if first.wide else row

        return Staged(code, first.rows, lanes, single)

    def make(i: str) -> Row:
        rows = [(a.vectors(i, 1), picks) for a, picks in parts]
        return simd.gather(code, [(row, j) for row, picks in rows for j in picks])

    return Staged(code, first.rows, lanes, make)


def _operator(instruction: str, logical: str | None, boolean: bool) -> Callable:
    def apply(a: Any, b: Any) -> Any:
        code = _code_of((a, b))
        a, b = lift(code, a), lift(code, b)
        if a.boolean != b.boolean or not (logical if a.boolean else instruction):
            raise TypeError("Tests and numbers do not mix; use `ops.select`.")

        def emit(number: str, x: str, y: str) -> str:
            kind = _kind(number == VECTOR, a.boolean)
            return code.value(
                f"{logical if a.boolean else instruction} {kind} {x}, {y}"
            )

        return elementwise(emit, a, b, boolean=boolean)

    return apply


def _add_operators() -> None:
    arithmetic = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
    symmetric = {k: _operator(v, None, False) for k, v in arithmetic.items()}
    symmetric |= {name: _operator("", name, True) for name in ("and", "or", "xor")}
    for name, apply in symmetric.items():
        setattr(Staged, f"__{name}__", apply)
        setattr(Staged, f"__r{name}__", lambda a, b, apply=apply: apply(b, a))
    for name in ("lt", "le", "gt", "ge", "eq", "ne"):
        order = "une" if name == "ne" else "o" + name
        logical = f"icmp {name}" if name in ("eq", "ne") else None
        setattr(Staged, f"__{name}__", _operator(f"fcmp {order}", logical, True))


_add_operators()
