"""The walk over a jaxpr. Calls are inlined, loops unrolled, and branches selected."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..graph.nodes import ONE, TooLarge
from . import arrays, elementwise, indexing, linalg
from .values import Complex, NoRule, Real, Simplifier, Value, broadcast, is_known, stack

# Each takes some 50 µs. A longer loop is better left a loop, in JAX.
_MOST_EQUATIONS = 10_000
_LARGEST_INTEGER = 2**53
_NUMBERS = Real, Complex
_TYPES = {np.dtype(code) for code in "?bBhHiIlqfdFD"}

_ROUNDED = elementwise.ROUNDED | arrays.ROUNDED | indexing.ROUNDED
# Products of integers may be too large for a double.
_INEXACT = arrays.INEXACT | indexing.INEXACT | linalg.INEXACT
# These would show that an argument, such as a time in nanoseconds, has lost digits.
_CANCELLING = {"sub", "rem"}
_LOGICAL = elementwise.LOGICAL | arrays.LOGICAL
RULES: dict[str, Any] = (
    elementwise.EXACT | arrays.EXACT | indexing.EXACT | _ROUNDED | _INEXACT | _LOGICAL
)
"""The rule of each primitive that holds no jaxpr."""

# These only instruct JAX or XLA.
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "name", "pvary"}
_IDENTITIES |= {"device_put", "sharding_constraint", "reshard"}
_IDENTITIES |= {"nonbatchable", "nondifferentiable", "nondifferentiable_backward"}
# The parameter that holds the jaxpr. Derivative rules are not the graph's concern.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class _Opaque(NamedTuple):
    """A constant that doubles cannot hold, such as a random key."""

    array: Any


def translate(
    builder: Simplifier, jaxpr: Any, inputs: Sequence[Any], constants: Sequence[Any]
) -> np.ndarray:
    """Add a jaxpr with one real result to a graph, and return that result's references.

    Parameters
    ----------
    builder : Simplifier
    jaxpr : Jaxpr
    inputs, constants : sequence
        For its variables of either kind: an array, or a function that returns the
        references of `count` real numbers. Complex ones have their real parts first.

    Raises
    ------
    NoRule, TooLarge
    """
    if jaxpr.effects:
        raise NoRule("an effect, such as a callback")

    def value(given: Any, aval: Any) -> Any:
        if not callable(given):
            return _constant(given)
        if aval.dtype not in _TYPES:
            raise NoRule(f"an argument of type {aval.dtype}")
        count = 1 + (aval.dtype.kind == "c")
        refs = given(count * aval.size).reshape(count, *aval.shape)
        first, *second = (Real(part, builder) for part in refs)
        return Complex(first, *second) if second else first

    avals = (variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars))
    values = list(map(value, [*constants, *inputs], avals))
    try:
        (result,) = _Interpreter().walk(jaxpr, values)
        return np.array(result.refs(builder))
    except (AttributeError, LookupError, NameError, TypeError, ValueError) as error:
        # A later JAX may give a primitive other parameters, and can still run it.
        raise NoRule(f"a primitive in an unknown form ({error})") from error


def _constant(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        raise NoRule("a tracer that a nested function has closed over")
    dtype = array.dtype if hasattr(array, "dtype") else np.result_type(array)
    if dtype not in _TYPES:
        return _Opaque(array)
    numbers = np.asarray(array)
    if dtype.kind == "c":
        return Complex(numbers.real, numbers.imag)
    if dtype.kind == "i" and (abs(numbers.astype(float)) >= _LARGEST_INTEGER).any():
        return _Opaque(array)
    return Real(numbers)


def _array(value: Any, aval: Any) -> Any:
    """Undo `_constant`."""
    if type(value) is _Opaque:
        return value.array
    numbers = value.data if type(value) is Real else value.re.data + 1j * value.im.data
    return np.asarray(numbers).astype(aval.dtype)


class _Interpreter:
    def __init__(self) -> None:
        self._count = 0

    def walk(self, jaxpr: Any, values: Sequence[Any]) -> list[Any]:
        """Return the results of a jaxpr, given its constants and then its arguments."""
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return known[atom]
            aval: Any = atom.aval
            plain = aval.dtype in _TYPES
            return _constant(np.asarray(atom.val, aval.dtype) if plain else atom.val)

        for equation in _needed(jaxpr):
            self._count += 1
            if self._count > _MOST_EQUATIONS:
                raise TooLarge
            results = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _call(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        constants = map(_constant, getattr(closed, "consts", ()))
        return self.walk(getattr(closed, "jaxpr", closed), [*constants, *operands])

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        primitive, options = equation.primitive, equation.params
        avals = [atom.aval for atom in equation.invars]
        if primitive.name in _IDENTITIES:
            return operands
        if primitive.name in _CALLS:
            return self._call(options[_CALLS[primitive.name]], operands)
        if primitive.name in _CONTROL:
            return _CONTROL[primitive.name](self._call, equation, operands)
        if primitive.name not in RULES and primitive.is_high(*avals, **options):
            # JAX itself defines it by other primitives.
            expansion = jax.make_jaxpr(partial(primitive.to_lojax, **options))
            return self._call(expansion(*avals), operands)
        try:
            return _by_rule(equation, operands)
        except NoRule:
            if "callback" in primitive.name or not all(map(_is_constant, operands)):
                raise
        with jax.ensure_compile_time_eval():
            given = (jnp.asarray(_array(*x)) for x in zip(operands, avals, strict=True))
            results = primitive.bind(*given, **options)
        results = results if primitive.multiple_results else [results]
        return list(map(_constant, results))


def _is_constant(value: Any) -> bool:
    return is_known(value) if type(value) in _NUMBERS else type(value) is _Opaque


def _is_argument(value: Real) -> bool:
    return value.builder is not None and bool((value.data < ONE).any())


def _needed(jaxpr: Any) -> list[Any]:
    """List the equations that the results depend on."""
    wanted, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(map(id, equation.outvars)):
            equations.append(equation)
            wanted.update(map(id, equation.invars))
    return equations[::-1]


def _by_rule(equation: Any, operands: list[Any]) -> list[Any]:
    name, avals = equation.primitive.name, [x.aval for x in equation.outvars]
    dtype, shape = avals[0].dtype, avals[0].shape
    kinds = (*_NUMBERS, elementwise.Bits) if name.startswith("shift") else _NUMBERS
    if name not in RULES:
        raise NoRule(f"the primitive `{name}`")
    if (
        dtype not in _TYPES
        or any(type(x) not in kinds for x in operands)
        or (name in _INEXACT and dtype.kind not in "fc")
        or (name in _LOGICAL and dtype.kind != "b")
        or (
            name in _CANCELLING
            and dtype == "int64"
            and any(map(_is_argument, operands))
        )
    ):
        raise NoRule(f"the primitive `{name}` on values of this type")
    source = equation.invars[0].aval.dtype if operands else None
    options = equation.params | {"dtype": dtype, "shape": shape, "source": source}
    results = RULES[name](*operands, **options)
    if type(results) is elementwise.Bits:
        return [results]

    def finished(x: Value, aval: Any) -> Value:
        x = x if type(x) in _NUMBERS else Real(x)
        if aval.dtype.kind == "c" and type(x) is Real:
            x = Complex(x, 0.0)
        if name in _ROUNDED or name in _INEXACT:
            x = elementwise.rounded(x, aval.dtype)
        return broadcast(x, aval.shape)

    return list(map(finished, results if type(results) is list else [results], avals))


_Call = Callable[[Any, Sequence[Any]], list[Any]]


def _numeric(values: Sequence[Any]) -> Sequence[Value]:
    if any(type(x) not in _NUMBERS for x in values):
        raise NoRule("a loop or a branch over values of this type")
    return values


def _cond(call: _Call, equation: Any, operands: list[Any]) -> list[Any]:
    (index, *given), branches = operands, equation.params["branches"]
    if is_known(index):
        return call(branches[int(index.data)], given)
    sides = zip(*(_numeric(call(branch, given)) for branch in branches), strict=True)
    return [elementwise.select_n(index, *values) for values in sides]


def _platform_index(call: _Call, equation: Any, operands: list[Any]) -> list[Any]:
    platforms = equation.params["platforms"]
    fits = [names is None or "cpu" in names for names in platforms]
    if not any(fits):
        raise NoRule("code for another platform")
    return [Real(fits.index(True))]


def _scan(call: _Call, equation: Any, operands: list[Any]) -> list[Any]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    if not 0 < length <= _MOST_EQUATIONS:
        raise NoRule("a loop that is empty or long")

    def unchanged(atoms: Sequence[Any], avals: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(atoms, avals, strict=True))

    # What is scanned, and what is stacked, has one more axis outside than inside.
    whole = unchanged(equation.invars, body.in_avals)
    count = unchanged(equation.outvars, body.out_avals)
    fixed, carried = operands[: whole - count], operands[whole - count : whole]
    scanned = _numeric(operands[whole:])
    order, rows = -1 if equation.params["reverse"] else 1, []
    for i in range(length)[::order]:
        results = call(body, [*fixed, *carried, *(x[i] for x in scanned)])
        carried = results[:count]
        rows.append(_numeric(results[count:]))
    return [*carried, *(stack(list(x)) for x in zip(*rows[::order], strict=True))]


def _while(call: _Call, equation: Any, operands: list[Any]) -> list[Any]:
    options = equation.params
    first = options["cond_nconsts"]
    last = first + options["body_nconsts"]
    carried = operands[last:]
    for _ in range(_MOST_EQUATIONS):
        (going,) = call(options["cond_jaxpr"], [*operands[:first], *carried])
        if not is_known(going) or going.shape:
            break
        if not going.data:
            return carried
        carried = call(options["body_jaxpr"], [*operands[first:last], *carried])
    raise NoRule("a loop whose length is not known")


def _linear_solve(call: _Call, equation: Any, operands: list[Any]) -> list[Any]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = operands[first : first + lengths.solve] + operands[sum(lengths) :]
    return call(equation.params["jaxprs"].solve, given)


_CONTROL = {
    "cond": _cond,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
    "custom_linear_solve": _linear_solve,
}
