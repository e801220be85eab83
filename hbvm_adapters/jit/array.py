"""A stand-in for an ndarray that records what is done with it, as JAX operations.

NumPy hands its functions to the stand-in through `__array_ufunc__` and
`__array_function__`. ``np.array([a, b])`` cannot be intercepted, and gives an array of
objects, which is turned back into one traced array wherever it meets another.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..backends import Array, jax_ops

_BRANCH = (
    "An `if`, `while`, `and`, `or`, `min` or `max` needs the value of the state or of t. "
    "Use `np.where(condition, a, b)`, `&`, `|`, `np.minimum` or `np.maximum`."
)
_NUMBER = (
    "This needs the state or t as plain numbers. Use `np.sin` and the like in place of "
    "`math.sin`, leave out `float()` and `dtype=float`, and write into `np.zeros_like(y)` "
    "in place of `np.zeros(n)` or `np.empty(n)`."
)
_INDEX = (
    "This needs the state or t as a plain integer. For a table, use "
    "`np.interp(np.floor(t), np.arange(len(table)), table)`."
)
_MASK = (
    "The shape of this result depends on the state. Use `np.where(mask, a, b)` in place "
    "of indexing with a mask."
)

# Functions whose result may share memory with their first argument.
_VIEWS = {
    "reshape",
    "ravel",
    "transpose",
    "squeeze",
    "swapaxes",
    "moveaxis",
    "expand_dims",
    "flip",
    "atleast_1d",
    "atleast_2d",
}
_SPLITS = {"split", "array_split", "hsplit", "vsplit"}
_METHODS = {
    "all", "any", "argmax", "argmin", "clip", "conj", "conjugate", "cumprod", "cumsum", "diagonal",
    "dot", "max", "mean", "min", "prod", "ravel", "repeat", "round", "squeeze", "std", "sum",
    "swapaxes", "take", "trace", "var",
}  # fmt: skip

_refusals: ContextVar[list[Exception]] = ContextVar("refusals")


class Untraceable(TypeError):
    """An operation that needs concrete values. Its text is the spelling that works."""


@contextlib.contextmanager
def refusals() -> Iterator[list[Exception]]:
    """Collect every `Untraceable`, since NumPy or the user may swallow it."""
    token = _refusals.set([])
    try:
        yield _refusals.get()
    finally:
        _refusals.reset(token)


def _refuse(advice: str) -> NoReturn:
    error = Untraceable(advice)
    _refusals.get([]).append(error)
    raise error


def unwrap(value: Any) -> Any:
    """Replace the stand-ins in `value`, at any depth, by JAX arrays."""
    if isinstance(value, Traced):
        return value.value
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return to_array(value.tolist())
    if isinstance(value, list | tuple):
        items = [unwrap(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


def to_array(value: Any) -> Array:
    """Return one JAX array for a stand-in, a number or nested sequences of them."""
    value = unwrap(value)
    return value if isinstance(value, jax.Array) else jnp.asarray(value)


def _wrap(value: Any) -> Any:
    return jax.tree.map(lambda x: Traced(x) if isinstance(x, jax.Array) else x, value)


def _power(base: Any, exponent: Any) -> Array:
    """Raise to a power, by products and a root where that is possible: it is far faster."""
    known = isinstance(exponent, int | float | np.integer | np.floating)
    if (
        not known
        or abs(exponent) > 16
        or exponent % 0.5
        or not jnp.issubdtype(jnp.result_type(base), jnp.floating)
    ):
        return jnp.power(base, exponent)
    whole = base ** math.floor(abs(exponent))
    result = whole * jnp.sqrt(base) if exponent % 1 else whole
    return 1 / result if exponent < 0 else result


def _product(fallback: Callable) -> Callable:
    def product(a: Any, b: Any) -> Array:
        a, b = to_array(a), to_array(b)
        if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2):
            return fallback(a, b)
        result = jax_ops.dot(a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1))
        return result.reshape(a.shape[:-1] + b.shape[1:])

    return product


_REPLACEMENTS: dict[str, Callable] = {
    "power": _power,
    "float_power": _power,
    "matmul": _product(jnp.matmul),
    "dot": _product(jnp.dot),
}


def _counterpart(function: Any) -> Callable:
    name, module = function.__name__, getattr(function, "__module__", None) or ""
    if name in _REPLACEMENTS and getattr(np, name) is function:
        return _REPLACEMENTS[name]
    if getattr(np, name, None) is function:
        namespace: Any = jnp
    elif isinstance(function, np.ufunc):
        namespace = jax.scipy.special
    else:
        namespace = {"numpy.linalg": jnp.linalg, "numpy.fft": jnp.fft}.get(module)
    if not hasattr(namespace, name):
        _refuse(
            f"JAX has no counterpart of `{name}`. Write it with other NumPy functions."
        )
    return getattr(namespace, name)


def _operand(value: Any, floating: bool) -> Any:
    # As a float, a Python integer can change without compiling again.
    if floating and type(value) is int:
        return float(value)
    return to_array(value) if isinstance(value, list | tuple) else unwrap(value)


class Traced(NDArrayOperatorsMixin):
    """A traced array. Like an ndarray, it can be written to, also through views."""

    def __init__(
        self, value: Array, base: "Traced | None" = None, view: Any = None
    ) -> None:
        self._value, self._base, self._view = value, base, view
        self._seen = None if base is None else base.value

    @property
    def value(self) -> Array:
        """The JAX array, with every write so far."""
        if self._base is not None and (current := self._base.value) is not self._seen:
            self._value, self._seen = self._view(jnp, current), current
        return self._value

    def _store(self, value: Array) -> None:
        value = jnp.broadcast_to(value, self.shape).astype(self.dtype)
        base = self._base
        if base is None:
            self._value = value
        else:
            where = self._view(np, np.arange(base.size).reshape(base.shape))
            base._store(_assign(base.value, where, value))

    def _viewed(
        self, view: Callable[[Any, Array], Array], dynamic: bool = False
    ) -> "Traced":
        """Apply ``view(xp, array)``, and keep the link if NumPy would give a view."""
        value = view(jnp, self.value)
        if dynamic:
            return Traced(value)
        dummy = np.empty(self.shape, bool)
        return (
            Traced(value, self, view)
            if np.may_share_memory(view(np, dummy), dummy)
            else Traced(value)
        )

    shape = property(lambda self: self._value.shape)
    dtype = property(lambda self: self._value.dtype)
    ndim = property(lambda self: self._value.ndim)
    size = property(lambda self: self._value.size)
    T = property(lambda self: self.transpose())
    real = property(lambda self: Traced(self.value.real))
    imag = property(lambda self: Traced(self.value.imag))

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Traced":
        index, dynamic = _index(index)
        if dynamic and any(getattr(i, "dtype", None) == np.bool_ for i in index):
            _refuse(_MASK)
        return self._viewed(lambda _, x: x[index], dynamic)

    def __setitem__(self, index: Any, new: Any) -> None:
        (index, dynamic), new = _index(index), to_array(new).astype(self.dtype)
        if not dynamic:
            self._store(
                _assign(
                    self.value, np.arange(self.size).reshape(self.shape)[index], new
                )
            )
        elif not any(getattr(i, "dtype", None) == np.bool_ for i in index):
            self._store(self.value.at[index].set(new))
        elif len(index) == 1 and index[0].shape == self.shape and new.size == 1:
            self._store(jnp.where(index[0], new, self.value))
        else:
            _refuse(_MASK)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        function, (out,) = _counterpart(ufunc), options.pop("out", (None,))
        if method == "at":
            inputs, out = (inputs[0], *_index(inputs[1])[:1], *inputs[2:]), inputs[0]
            options["inplace"] = False
        if out is not None and not isinstance(out, Traced) and out.dtype.kind != "O":
            _refuse(_NUMBER)
        where = options.pop("where", None) if method == "__call__" else None
        floating = self.dtype.kind in "fc" and ufunc.__name__ != "ldexp"
        operands = [
            x if method == "at" and i == 1 else _operand(x, floating)
            for i, x in enumerate(inputs)
        ]
        result = (function if method == "__call__" else getattr(function, method))(
            *operands, **options
        )
        if out is None:
            return _wrap(result)
        out[...] = Traced(
            result if where is None else jnp.where(unwrap(where), result, unwrap(out))
        )
        return out

    def __array_function__(
        self, function: Any, types: Any, args: tuple, options: dict
    ) -> Any:
        name = function.__name__
        if name in ("shape", "ndim", "size", "iscomplexobj", "isrealobj"):
            return function(np.empty(self.shape, self.dtype), *args[1:], **options)
        counterpart = _counterpart(function)
        if (
            args
            and args[0] is self
            and name in _VIEWS
            and not any(isinstance(a, Traced) for a in args[1:])
        ):
            return self._viewed(
                lambda xp, x: getattr(xp, name)(x, *args[1:], **options)
            )
        if args and args[0] is self and name in _SPLITS:
            count = len(function(np.empty(self.shape), *args[1:], **options))
            return [
                self._viewed(
                    lambda xp, x, i=i: getattr(xp, name)(x, *args[1:], **options)[i]
                )
                for i in range(count)
            ]
        options = {key: unwrap(value) for key, value in options.items()}
        try:
            return _wrap(counterpart(*unwrap(args), **options))
        except TypeError:
            # NumPy takes lists for arrays, at one level or inside a sequence of arrays.
            joins = name == "concatenate" or name.endswith("stack")
            first = [to_array(x) for x in args[0]] if joins else to_array(args[0])
            rest = [to_array(x) if isinstance(x, list) else unwrap(x) for x in args[1:]]
            return _wrap(counterpart(first, *rest, **options))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if dtype is not None and np.dtype(dtype).kind != "O":
            _refuse(_INDEX if np.dtype(dtype).kind == "i" else _NUMBER)
        result = np.empty(self.size, object)
        for i, index in enumerate(np.ndindex(self.shape)):
            result[i] = Traced(self.value[index] if index else self.value)
        return result.reshape(self.shape)

    def __getattr__(self, name: str) -> Any:
        # An array of objects applies a ufunc by calling a method of the same name.
        if (
            name in _METHODS or isinstance(getattr(np, name, None), np.ufunc)
            if name[0] != "_"
            else False
        ):
            return lambda *args, **options: self.__array_function__(
                getattr(np, name), (), (self, *args), options
            )
        raise AttributeError(f"a traced array has no attribute {name!r}")

    def reshape(self, *shape: Any, **options: Any) -> "Traced":
        return self._viewed(lambda _, x: x.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "Traced":
        return self._viewed(lambda _, x: x.transpose(*axes))

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        return (
            self
            if not copy and self.dtype == dtype
            else Traced(self.value.astype(dtype))
        )

    def copy(self, order: str = "C") -> "Traced":
        return Traced(self.value)

    def flatten(self, order: str = "C") -> "Traced":
        return Traced(self.value.flatten(order))

    def fill(self, value: Any) -> None:
        self._store(to_array(value))

    def tolist(self) -> Any:
        return self.__array__().tolist()

    def item(self) -> "Traced":
        return Traced(self.value.reshape(()))

    def __bool__(self) -> bool:
        _refuse(_BRANCH)

    def __float__(self) -> float:
        _refuse(_NUMBER)

    def __complex__(self) -> complex:
        _refuse(_NUMBER)

    def __int__(self) -> int:
        _refuse(_INDEX)

    def __index__(self) -> int:
        _refuse(_INDEX)


def _in_place(name: str) -> Callable[[Traced, Any], Traced]:
    """Make ``x += 1`` rebind a scalar, as it does for numbers, and write into an array."""
    write, rebind = (
        getattr(NDArrayOperatorsMixin, f"__{i}{name}__") for i in ("i", "")
    )
    return lambda self, other: (write if self.ndim else rebind)(self, other)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    setattr(Traced, f"__i{_name}__", _in_place(_name))


def _index(index: Any) -> tuple[tuple, bool]:
    """Return an index as a tuple that JAX takes, and whether it depends on the state."""
    parts = [unwrap(part) for part in (index if isinstance(index, tuple) else (index,))]
    dynamic = any(isinstance(x, jax.Array) for x in jax.tree.leaves(parts))
    convert = jnp.asarray if dynamic else np.asarray
    return tuple(
        convert(p) if isinstance(p, list | range) else p for p in parts
    ), dynamic


def _assign(array: Array, where: Array, new: Array) -> Array:
    """Set the entries of `array` at the flat positions `where`, without a scatter."""
    where = np.asarray(where)
    if not where.size:
        return array
    new = jnp.broadcast_to(
        new.reshape(new.shape[max(new.ndim - where.ndim, 0) :]), where.shape
    )
    flat, first, size = array.ravel(), int(where.flat[0]), where.size
    if np.array_equal(where.ravel(), np.arange(first, first + size)):
        return jnp.concatenate(
            [flat[:first], new.ravel(), flat[first + size :]]
        ).reshape(array.shape)
    source = np.arange(array.size)
    source[where.ravel()] = array.size + np.arange(size)
    return jnp.concatenate([flat, new.ravel()])[source].reshape(array.shape)
