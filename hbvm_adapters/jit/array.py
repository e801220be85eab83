"""A stand-in for an ndarray that records what is done with it, as JAX operations.

NumPy hands its functions to the stand-in through `__array_ufunc__` and
`__array_function__`. ``np.array([a, b])`` cannot be intercepted, and gives an array of
objects, which is turned back into one traced array wherever it meets another.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..backends import Array
from .counterparts import assign, counterpart
from .refusals import BRANCH, INDEX, MASK, NUMBER, note_objects, refuse

# Functions whose results may share memory with their first argument.
_VIEWS = {"reshape", "ravel", "transpose", "squeeze", "swapaxes", "moveaxis", "flip"}
_VIEWS |= {"expand_dims", "atleast_1d", "atleast_2d"}
_SPLITS = {"split", "array_split", "hsplit", "vsplit"}
# Functions that need only the shape and the type.
_QUERIES = {"shape", "ndim", "size", "iscomplexobj", "isrealobj"}
# Methods that do what the function of the same name does. An array of objects also
# applies a ufunc by calling a method of its name.
_METHODS = {"all", "any", "argmax", "argmin", "clip", "cumprod", "cumsum", "diagonal"}
_METHODS |= {"dot", "max", "mean", "min", "prod", "ravel", "repeat", "round", "squeeze"}
_METHODS |= {"std", "sum", "swapaxes", "take", "trace", "var"}
_METHODS |= {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}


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
            base._store(assign(base.value, where, value))

    def _viewed(self, view: Callable[..., Array]) -> "Traced":
        """Apply ``view(xp, array)``, and keep the link if NumPy would give a view."""
        dummy = np.empty(self.shape, bool)
        shared = np.may_share_memory(view(np, dummy), dummy)
        return Traced(view(jnp, self.value), self if shared else None, view)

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
        if dynamic and _has_mask(index):
            refuse(MASK)
        return (
            Traced(self.value[index])
            if dynamic
            else self._viewed(lambda _, x: x[index])
        )

    def __setitem__(self, index: Any, new: Any) -> None:
        (index, dynamic), new = _index(index), to_array(new).astype(self.dtype)
        if not dynamic:
            where = np.arange(self.size).reshape(self.shape)[index]
            self._store(assign(self.value, where, new))
        elif not _has_mask(index):
            self._store(self.value.at[index].set(new))
        elif len(index) == 1 and index[0].shape == self.shape and new.size == 1:
            self._store(jnp.where(index[0], new, self.value))
        else:
            refuse(MASK)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        function, (out,) = counterpart(ufunc), options.pop("out", (None,))
        floating = self.dtype.kind in "fc" and ufunc is not np.ldexp
        operands = [_operand(x, floating) for x in inputs]
        where = None
        if method == "__call__":
            where = options.pop("where", None)
        else:
            function = getattr(function, method)
        if method == "at":
            out, operands[1], options["inplace"] = (
                inputs[0],
                _index(inputs[1])[0],
                False,
            )
        if isinstance(out, np.ndarray) and out.dtype.kind != "O":
            refuse(NUMBER)
        result = function(*operands, **options)
        if out is None:
            return _wrap(result)
        if where is not None:
            result = jnp.where(unwrap(where), result, unwrap(out))
        out[...] = Traced(result)
        return out

    def __array_function__(
        self, function: Any, types: Any, args: tuple, options: dict
    ) -> Any:
        name, rest = function.__name__, args[1:]
        if name in _QUERIES:
            return function(np.empty(self.shape, self.dtype), *rest, **options)

        if name == "fill_diagonal":
            self[np.diag_indices(min(self.shape), self.ndim)] = rest[0]
            return None

        def apply(xp: Any, array: Array) -> Any:
            return getattr(xp, name)(array, *rest, **options)

        if args and args[0] is self and not any(isinstance(x, Traced) for x in rest):
            if name in _VIEWS:
                return self._viewed(apply)
            if name in _SPLITS:
                parts = range(len(apply(np, np.empty(self.shape))))
                return [self._viewed(lambda xp, x, i=i: apply(xp, x)[i]) for i in parts]
        return _call(function, args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if dtype is not None and np.dtype(dtype).kind != "O":
            refuse(INDEX if np.dtype(dtype).kind == "i" else NUMBER)
        note_objects()
        result = np.empty(self.size, object)
        for i, index in enumerate(np.ndindex(self.shape)):
            result[i] = Traced(self.value[index] if index else self.value)
        return result.reshape(self.shape)

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(f"a traced array has no attribute {name!r}")
        return lambda *args, **options: getattr(np, name)(self, *args, **options)

    def reshape(self, *shape: Any, **options: Any) -> "Traced":
        return self._viewed(lambda _, x: x.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "Traced":
        return self._viewed(lambda _, x: x.transpose(*axes))

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        same = not copy and self.dtype == dtype
        return self if same else Traced(self.value.astype(dtype))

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
        refuse(BRANCH)

    def __float__(self) -> float:
        refuse(NUMBER)

    def __complex__(self) -> complex:
        refuse(NUMBER)

    def __int__(self) -> int:
        refuse(INDEX)

    def __index__(self) -> int:
        refuse(INDEX)


def _in_place(name: str) -> Callable[[Traced, Any], Traced]:
    """Make ``x += 1`` rebind a scalar, as with numbers, and write into an array."""
    write = getattr(NDArrayOperatorsMixin, f"__i{name}__")
    rebind = getattr(NDArrayOperatorsMixin, f"__{name}__")
    return lambda self, other: (write if self.ndim else rebind)(self, other)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    setattr(Traced, f"__i{_name}__", _in_place(_name))


def _index(index: Any) -> tuple[tuple, bool]:
    """Return an index as a tuple for JAX, and whether it depends on the state."""
    parts = [unwrap(part) for part in (index if isinstance(index, tuple) else (index,))]
    dynamic = any(isinstance(x, jax.Array) for x in jax.tree.leaves(parts))
    convert = jnp.asarray if dynamic else np.asarray
    parts = [convert(p) if isinstance(p, list | range) else p for p in parts]
    return tuple(parts), dynamic


def _has_mask(index: tuple) -> bool:
    return any(getattr(part, "dtype", None) == np.bool_ for part in index)


def _call(function: Any, args: tuple, options: dict) -> Any:
    """Call the counterpart of a NumPy function."""
    found, name = counterpart(function), function.__name__
    options = {key: unwrap(value) for key, value in options.items()}
    try:
        return _wrap(found(*unwrap(args), **options))
    except TypeError:
        # NumPy takes lists for arrays, at one level or inside a sequence of arrays.
        joins = name == "concatenate" or name.endswith("stack")
        first = [to_array(x) for x in args[0]] if joins else to_array(args[0])
        rest = [to_array(x) if isinstance(x, list) else unwrap(x) for x in args[1:]]
        return _wrap(found(first, *rest, **options))
