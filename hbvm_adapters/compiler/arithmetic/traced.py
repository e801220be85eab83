"""Numbers and arrays that depend on the state, with NumPy's types.

*Data* are what arithmetic works on: a `Traced`, or a number or an array of Python's or
NumPy's. Unlike the stand-ins of `values`, data never change.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..graph.nodes import LARGEST_UNROLLED, ZERO, Ref
from ..refusals import Refusal, gap
from ..trace import current
from .real import Complex, Real, fail_where, node, select

Data: TypeAlias = Any

BOOL, INT, FLOAT, COMPLEX = map(np.dtype, (bool, int, float, complex))
PYTHON_TYPES: dict[type, np.dtype] = {
    bool: BOOL,
    int: INT,
    float: FLOAT,
    complex: COMPLEX,
}
PYTHON_KINDS: dict[str, type] = {
    dtype.kind: kind for kind, dtype in PYTHON_TYPES.items()
}
NUMBERS = (float, int, complex, np.number, np.bool_)
# Integers are held as doubles, which have all of them below this.
_EXACT = 2.0**53


class Traced:
    """A number or an array in the graph.

    Attributes
    ----------
    re, im : Real
        `im` is None unless the type is complex.
    dtype : dtype
    python : bool
        Whether this may be a number of Python's, which raises where NumPy's gives NaN.
    """

    __slots__ = ("dtype", "im", "python", "re")

    def __init__(
        self,
        re: Real,
        im: Real | None = None,
        dtype: np.dtype = FLOAT,
        python: bool = False,
    ) -> None:
        self.re, self.im, self.dtype, self.python = re, im, dtype, python

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape, as of an array."""
        return getattr(self.re.ref, "shape", ())

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return getattr(self.re.ref, "size", 1)

    @property
    def parts(self) -> tuple[Real, ...]:
        """The real part, and the imaginary one if there is one."""
        return (self.re,) if self.im is None else (self.re, self.im)

    def complex(self) -> Complex:
        """Return this for complex arithmetic."""
        return Complex(self.re, self.im)

    def moved(self, move: Callable[[np.ndarray], Any]) -> "Traced":
        """Rearrange the entries as `move` does those of an array."""
        im = None if self.im is None else self.im.moved(move)
        return Traced(self.re.moved(move), im, self.dtype)

    def __getitem__(self, index: Any) -> "Traced":
        return self.moved(lambda refs: refs[index])

    def __bool__(self) -> bool:
        raise Refusal("This argument must not depend on the state or on t.")

    def __array__(self, *args: Any, **options: Any) -> np.ndarray:
        raise Refusal("This argument must not depend on the state or on t.")

    def __iter__(self) -> Any:
        return (self[i] for i in range(self.shape[0]))

    def as_python(self, python: bool = True) -> "Traced":
        """Return the same scalar as a number of Python's, or of NumPy's."""
        dtype = PYTHON_TYPES[PYTHON_KINDS[self.dtype.kind.replace("u", "i")]]
        return Traced(self.re, self.im, dtype if python else self.dtype, python)


def typed(value: Real | Complex, dtype: np.dtype = FLOAT) -> Traced:
    """Give a type to the result of a formula, rounding it as that type would."""
    if isinstance(value, Complex):
        re, im = value.re, value.im
        shape = np.broadcast_shapes(np.shape(re.ref), np.shape(im.ref))
        re, im = (x.moved(lambda refs: np.broadcast_to(refs, shape)) for x in (re, im))
        if dtype == np.complex64:
            return Traced(node("single", re), node("single", im), dtype)
        return Traced(re, im, COMPLEX)
    if dtype == np.float32:
        return Traced(node("single", value), None, dtype)
    if dtype.kind in "iu" and dtype != np.int64:
        check_range(value, dtype)
    return Traced(value, None, dtype)


def check_range(value: Real, dtype: np.dtype) -> None:
    """Leave to Python the integers that would wrap round, or lose digits."""
    limits = np.iinfo(dtype)
    low, high = max(limits.min - 1, -_EXACT), min(limits.max + 1, _EXACT)
    fail_where(~((value > low) & (value < high)))


def check_type(dtype: np.dtype) -> None:
    """Refuse the types that doubles cannot stand for."""
    if dtype.char not in "?bhilqpBHILQPfdFD":
        raise Refusal(f"Arrays of type {dtype} are not compiled. Use float64.")


def lift(value: Data) -> Traced:
    """Return data as a part of the graph."""
    if type(value) is Traced:
        return value
    trace, dtype = current(), PYTHON_TYPES.get(type(value))
    python = dtype is not None
    if dtype is None:
        if not isinstance(value, np.ndarray | np.generic):
            raise Refusal(f"A {type(value).__name__} is used as a number.")
        dtype = value.dtype
        check_type(dtype)
    if dtype.kind in "iu" and _is_huge(value):
        raise Refusal("An integer beyond 2**53 meets the state. Write it as a float.")
    parts = (value.real, value.imag) if dtype.kind == "c" else (value,)
    refs: list[Ref]
    if python or not value.ndim:
        refs = [trace.number(part) for part in parts]
    else:
        # Small arrays are often equal by chance, which must not change the structure.
        owner = trace if value.size > LARGEST_UNROLLED else trace.builder
        starts = [owner.table(part).start for part in parts]
        refs = [-np.arange(x, x + value.size).reshape(value.shape) for x in starts]
    im = Real(refs[1]) if dtype.kind == "c" else None
    return Traced(Real(refs[0]), im, dtype, python)


def _is_huge(value: Any) -> bool:
    if type(value) is int:
        return abs(value) > _EXACT
    return bool(value.size) and float(abs(value).max()) > _EXACT


def settled(value: Data) -> Data:
    """Return data as NumPy's own if no entry depends on the state."""
    if type(value) is not Traced:
        return value
    refs = [part.ref for part in value.parts]
    if any(r > 0 if type(r) is int else r.max(initial=0) > 0 for r in refs):
        return value
    numbers = current().builder.numbers
    re, *im = (np.array([numbers[-r] for r in np.ravel(x).tolist()]) for x in refs)
    entries = np.stack([re, *im], axis=1).view(complex) if im else re
    return entries.astype(value.dtype).reshape(value.shape)[()]


def is_double(value: Any) -> bool:
    """Tell whether this is a traced array or scalar of doubles."""
    return type(value) is Traced and value.dtype is FLOAT


def dtype_of(value: Data) -> np.dtype:
    """Return the type that data have as an array."""
    return PYTHON_TYPES.get(type(value)) or value.dtype


def shape_of(value: Data) -> tuple[int, ...]:
    """Return the shape of data."""
    return getattr(value, "shape", ())


def truth(value: Traced) -> Real:
    """Tell where a value is not zero."""
    if value.dtype == BOOL:
        return value.re
    test = value.re.differs(0)
    return test if value.im is None else test | value.im.differs(0)


def cast(value: Data, dtype: np.dtype) -> Data:
    """Convert data as ``astype`` does."""
    if dtype_of(value).kind == "c" and dtype.kind not in "cb":
        reason = "It discards an imaginary part, with a warning. Use `.real`."
        raise gap(reason, not current().is_unconditional)
    if type(value) is not Traced:
        return np.asarray(value).astype(dtype, copy=False)[()]
    check_type(dtype)
    if value.dtype == dtype:
        return Traced(value.re, value.im, value.dtype)
    if dtype.kind == "b":
        return Traced(truth(value), None, BOOL)
    if dtype.kind == "c":
        return typed(value.complex(), dtype)
    if dtype.kind in "iu" and value.dtype.kind == "f":
        whole = node("trunc", value.re) + 0.0
        check_range(whole, dtype)
        return Traced(whole, None, dtype)
    return typed(value.re, dtype)


def common_type(values: Sequence[Data]) -> np.dtype:
    """Return the type of an array made of these."""
    dtype = np.result_type(*{dtype_of(value) for value in values})
    return FLOAT if dtype == FLOAT else dtype


def joined(join: Callable[[list], Any], values: Sequence[Data]) -> Traced:
    """Combine the entries of several data as `join` does those of arrays."""
    dtype = common_type(values)
    lifted = [lift(value) for value in values]
    re = join([value.re.ref for value in lifted])
    if dtype.kind != "c":
        return Traced(Real(re if re.ndim else int(re)), None, dtype)
    im = join([np.full(x.shape, ZERO) if x.im is None else x.im.ref for x in lifted])
    return Traced(Real(re), Real(im), dtype).moved(np.asarray)


def as_data(value: Any) -> Data:
    """Stack nested sequences of data, as ``np.array`` does."""
    if not isinstance(value, list | tuple | range):
        return value
    items = [as_data(item) for item in value]
    if any(type(item) is Traced for item in items):
        return joined(np.array, items)
    return np.array(items)


def choose(test: Real, yes: Data, no: Data, dtype: np.dtype) -> Traced:
    """Pick entries of two data, for a result of the given type."""
    a, b = lift(yes), lift(no)
    re = select(test, a.re, b.re)
    if dtype.kind != "c":
        return Traced(re, None, dtype)
    return typed(Complex(re, select(test, a.complex().im, b.complex().im)), dtype)
