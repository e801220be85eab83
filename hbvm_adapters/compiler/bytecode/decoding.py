"""Translate the bytecode of CPython 3.11 to 3.15 into one small set of instructions.

An opcode that is not known here becomes a refusal, and so does all of a later version,
whose opcodes may keep their names and change their meaning.
"""

import builtins
import dis
import inspect
import operator
import sys
from collections.abc import Callable
from functools import cached_property
from types import CodeType
from typing import Any, NamedTuple

from ..refusals import Refusal

_VERSION = sys.version_info[:2]
IS_KNOWN = sys.implementation.name == "cpython" and _VERSION <= (3, 15)
# From 3.15 on, a loop keeps a position on the stack, above its iterator.
_HAS_POSITION = _VERSION >= (3, 15)


class Instruction(NamedTuple):
    """The name of a function of `instructions`, and its argument."""

    name: str
    argument: Any = None


class Jump(NamedTuple):
    """Where a jump goes.

    A conditional one goes there if its test comes out as `when`. The end of a loop
    leaves `leftovers` values on the stack, for the instructions there to drop.
    """

    target: int
    when: bool = True
    leftovers: int = 0


class Handler(NamedTuple):
    """Where an exception goes, and what the stack then holds below it."""

    target: int
    depth: int
    lasti: bool


_SYMBOLS = {
    "+": "add", "-": "sub", "*": "mul", "/": "truediv", "//": "floordiv", "%": "mod",
    "**": "pow", "@": "matmul", "&": "and_", "|": "or_", "^": "xor", "<<": "lshift",
    ">>": "rshift", "<": "lt", "<=": "le", ">": "gt", ">=": "ge",
    "==": "eq", "!=": "ne",
}  # fmt: skip
_IGNORED = "RESUME NOP PRECALL KW_NAMES EXTENDED_ARG COPY_FREE_VARS NOT_TAKEN"
_SAME = (
    "COPY SWAP BUILD_TUPLE BUILD_LIST BUILD_SET BUILD_MAP BUILD_CONST_KEY_MAP "
    "BUILD_SLICE BUILD_STRING LIST_APPEND LIST_EXTEND MAP_ADD DICT_UPDATE SET_UPDATE "
    "UNPACK_SEQUENCE UNPACK_EX STORE_FAST DELETE_FAST LOAD_FAST LOAD_FAST_AND_CLEAR "
    "MAKE_CELL LOAD_DEREF STORE_DEREF BINARY_SUBSCR STORE_SUBSCR IS_OP CONTAINS_OP "
    "UNARY_NOT TO_BOOL RETURN_VALUE YIELD_VALUE RAISE_VARARGS "
    "PUSH_EXC_INFO CHECK_EXC_MATCH PUSH_NULL LIST_TO_TUPLE BEFORE_WITH "
    "SET_FUNCTION_ATTRIBUTE DELETE_SUBSCR GET_LEN MATCH_SEQUENCE MATCH_MAPPING "
    "MATCH_KEYS MATCH_CLASS"
)
_NAMED = "LOAD_NAME STORE_GLOBAL STORE_ATTR DELETE_ATTR IMPORT_NAME IMPORT_FROM"
_FAST = "LOAD_FAST_CHECK LOAD_FAST_BORROW LOAD_CLOSURE"
_PAIRS = {
    "LOAD_FAST_LOAD_FAST": ("load_fast", "load_fast"),
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("load_fast", "load_fast"),
    "STORE_FAST_LOAD_FAST": ("store_fast", "load_fast"),
    "STORE_FAST_STORE_FAST": ("store_fast", "store_fast"),
}
_FIXED: dict[str, list[tuple]] = {
    **{name: [] for name in _IGNORED.split()},
    **{name: [("pop", 1)] for name in ("POP_TOP", "POP_EXCEPT")},
    **{name: [("pop", 1 + _HAS_POSITION)] for name in ("POP_ITER", "END_SEND")},
    "GET_ITER": [("get_iter",), *[("push_null",)] * _HAS_POSITION],
    "GET_YIELD_FROM_ITER": [("get_iter",)],
    "END_FOR": [("pop", 2 if _VERSION == (3, 12) else 1)],
    "RERAISE": [("raise_varargs", 1)],
    "LOAD_BUILD_CLASS": [("push", builtins.__build_class__)],
    "RETURN_GENERATOR": [("push", None)],
    "WITH_EXCEPT_START": [("with_except_start", 5 if _VERSION >= (3, 14) else 4)],
    "LOAD_ASSERTION_ERROR": [("push", AssertionError)],
    "UNARY_NEGATIVE": [("unary", operator.neg)],
    "UNARY_POSITIVE": [("unary", operator.pos)],
    "UNARY_INVERT": [("unary", operator.invert)],
    "BINARY_SLICE": [("build_slice", 2), ("binary_subscr",)],
    "STORE_SLICE": [("build_slice", 2), ("store_subscr",)],
    "FORMAT_SIMPLE": [("format_value", 0)],
    "FORMAT_WITH_SPEC": [("format_value", 4)],
    "INTRINSIC_UNARY_POSITIVE": [("unary", operator.pos)],
    "INTRINSIC_LIST_TO_TUPLE": [("list_to_tuple",)],
    "INTRINSIC_STOPITERATION_ERROR": [],
}
# In place of `tuple`, `all`, `any`, `list` and `set` stands what no name is bound to.
# So the calls are made as written, and not as the loops that Python inlines.
_COMMON_CONSTANTS = (
    AssertionError,
    NotImplementedError,
    *[...] * 5,
    None,
    "",
    True,
    False,
    -1,
)


def _with_null(load: tuple) -> list[tuple]:
    """Load a callable, and the empty slot that a call expects beside it."""
    return [load, ("push_null",)] if _VERSION >= (3, 13) else [("push_null",), load]


def _binary(op: dis.Instruction) -> list[tuple]:
    if op.argrepr == "[]":
        return [("binary_subscr",)]
    name = "in_place" if op.argrepr.endswith("=") else "binary"
    return [(name, getattr(operator, _SYMBOLS[op.argrepr.removesuffix("=")]))]


def _compare(op: dis.Instruction) -> list[tuple]:
    comparison = ("binary", getattr(operator, _SYMBOLS[op.argval]))
    return [comparison, *[("to_bool",)] * op.argrepr.startswith("bool")]


def _attribute(op: Any) -> list[tuple]:
    is_method = op.opname == "LOAD_METHOD" or (_VERSION >= (3, 12) and op.arg & 1)
    return [("load_attr", op.argval), *[("push_null",)] * is_method]


def _global(op: Any) -> list[tuple]:
    load = ("load_global", op.argval)
    return _with_null(load) if op.arg & 1 else [load]


_RULES: dict[str, Callable[[Any], list[tuple]]] = {
    **dict.fromkeys(_SAME.split(), lambda op: [(op.opname.lower(), op.arg)]),
    **dict.fromkeys(_NAMED.split(), lambda op: [(op.opname.lower(), op.argval)]),
    **dict.fromkeys(_FAST.split(), lambda op: [("load_fast", op.arg)]),
    **dict.fromkeys(
        _PAIRS, lambda op: list(zip(_PAIRS[op.opname], divmod(op.arg, 16), strict=True))
    ),
    "SET_ADD": lambda op: [("build_tuple", 1), ("set_update", op.arg)],
    "LOAD_CONST": lambda op: [("push", op.argval)],
    "LOAD_SMALL_INT": lambda op: [("push", op.arg)],
    "LOAD_COMMON_CONSTANT": lambda op: [("push", _COMMON_CONSTANTS[op.arg])],
    "RETURN_CONST": lambda op: [("push", op.argval), ("return_value",)],
    "LOAD_GLOBAL": _global,
    "LOAD_ATTR": _attribute,
    "LOAD_METHOD": _attribute,
    "LOAD_SPECIAL": lambda op: [("load_attr", op.argrepr), ("push_null",)],
    "LOAD_SUPER_ATTR": lambda op: [
        ("load_super",),
        ("load_attr", op.argval),
        *[("push_null",)] * (op.arg & 1),
    ],
    "BINARY_OP": _binary,
    "COMPARE_OP": _compare,
    "DICT_MERGE": lambda op: [("dict_merge", op.arg)],
    "CALL_KW": lambda op: [("call_with_names", op.arg)],
    "CALL_FUNCTION_EX": lambda op: [("call_unpacked", op.arg is None or op.arg & 1)],
    "MAKE_FUNCTION": lambda op: [("make_function", op.arg or 0)],
    "FORMAT_VALUE": lambda op: [("format_value", op.arg)],
    "CONVERT_VALUE": lambda op: [("format_value", op.arg)],
}


def _jump(op: dis.Instruction) -> list[tuple] | None:
    """Translate a jump, whose target is still an offset in bytes."""
    name = op.opname.replace("_FORWARD", "").replace("_BACKWARD", "")
    if name in ("JUMP", "JUMP_NO_INTERRUPT"):
        return [("jump", Jump(op.argval))]
    if name in ("FOR_ITER", "SEND"):  # of `yield from`, which is only sent None here
        sends = name == "SEND"
        leftovers = 2 + _HAS_POSITION if _VERSION >= (3, 12) else int(sends)
        return [
            *[("pop", 1)] * (sends + _HAS_POSITION),
            ("for_iter", Jump(op.argval, leftovers=leftovers)),
            *[("push_null",), ("swap", 2)] * _HAS_POSITION,
        ]
    jump = Jump(op.argval, "FALSE" not in name and "NOT" not in name)
    if name in ("POP_JUMP_IF_TRUE", "POP_JUMP_IF_FALSE"):
        return [("jump_if", jump)]
    if name in ("POP_JUMP_IF_NONE", "POP_JUMP_IF_NOT_NONE"):
        return [("push", None), ("is_op", 0), ("jump_if", jump)]
    if name in ("JUMP_IF_TRUE_OR_POP", "JUMP_IF_FALSE_OR_POP"):
        return [("copy", 1), ("jump_if", jump), ("pop", 1)]
    return None


def _translate(op: dis.Instruction, names: tuple[str, ...]) -> list[tuple]:
    name = op.argrepr if op.opname == "CALL_INTRINSIC_1" else op.opname
    if name == "CALL":
        return (
            [("push", names), ("call_with_names", op.arg)]
            if names
            else [("call", op.arg)]
        )
    if name in _FIXED:
        return _FIXED[name]
    if name in _RULES:
        return _RULES[name](op)
    return _jump(op) or [("refuse", name)]


class Program:
    """A code object, decoded.

    Attributes
    ----------
    instructions : list of Instruction
    lines : list of int
    variables : list of str
        The names of the arguments, the other locals, the cells and the free variables.
    shows_variables : bool
        Whether it may read its variables by their names.
    handlers : dict
        The `Handler` of each instruction that has one.
    loop_ends : dict
        For the first instruction of each loop, the last one that jumps back to it.
    """

    def __init__(self, code: CodeType) -> None:
        if not IS_KNOWN:
            raise Refusal("The bytecode of this version of Python is not known.")
        if code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR):
            raise Refusal("It is asynchronous.")
        cells = [name for name in code.co_cellvars if name not in code.co_varnames]
        self.variables = [*code.co_varnames, *cells, *code.co_freevars]
        self.instructions: list[Instruction] = []
        self.lines: list[int] = []
        self.shows_variables = not {"eval", "locals"}.isdisjoint(code.co_names)
        bytecode = dis.Bytecode(code)
        starts = self._decode(bytecode, code)
        self.loop_ends: dict[int, int] = {}
        for i, (name, argument) in enumerate(self.instructions):
            if type(argument) is Jump:
                jump = argument._replace(target=starts[argument.target])
                self.instructions[i] = Instruction(name, jump)
                if jump.target <= i:
                    self.loop_ends[jump.target] = i
        self.handlers = {
            i: Handler(starts[entry.target], entry.depth, entry.lasti)
            for entry in bytecode.exception_entries  # type: ignore[attr-defined]
            for i in range(starts[entry.start], starts.get(entry.end, len(self.lines)))
        }

    def _decode(self, bytecode: dis.Bytecode, code: CodeType) -> dict[int, int]:
        """Fill in the instructions, and return where each offset went."""
        starts, line = {}, code.co_firstlineno
        names: tuple[str, ...] = ()
        for op in bytecode:
            starts[op.offset] = len(self.instructions)
            line = (op.positions and op.positions.lineno) or line
            if op.opname == "KW_NAMES":
                names = code.co_consts[op.arg or 0]
            for parts in _translate(op, names):
                self.instructions.append(Instruction(*parts))
                self.lines.append(line)
            if op.opname == "CALL":
                names = ()
        return starts

    def _successors(self, i: int) -> list[int]:
        name, argument = self.instructions[i]
        ends = name in ("jump", "return_value", "raise_varargs", "refuse")
        following = [] if ends or i + 1 == len(self.lines) else [i + 1]
        following += [argument.target] if type(argument) is Jump else []
        return following + ([self.handlers[i].target] if i in self.handlers else [])

    @cached_property
    def joins(self) -> list[int]:
        """For each instruction, the next one that a jump leads to."""
        targets = {x.target for _, x in self.instructions if type(x) is Jump}
        following, joins = len(self.lines), []
        for i in reversed(range(len(self.lines))):
            joins.append(following)
            following = i if i in targets else following
        return joins[::-1]

    @cached_property
    def returns(self) -> list[bool]:
        """For each instruction, whether the call can end there without an exception."""
        ends = ("return_value", "yield_value", "refuse")
        returns = [name in ends for name, _ in self.instructions]
        changed = True
        while changed:
            changed = False
            for i in reversed(range(len(returns))):
                if not returns[i] and any(returns[j] for j in self._successors(i)):
                    returns[i] = changed = True
        return returns

    @cached_property
    def live(self) -> list[int]:
        """For each instruction, a bit for each variable that may yet be read."""
        # `super()` reads the first argument and the class, without naming them.
        implicit = -1 if self.shows_variables else 0
        if "__class__" in self.variables:
            implicit |= 1 | 1 << self.variables.index("__class__")
        live, changed = [0] * len(self.lines), True
        successors = list(map(self._successors, range(len(live))))
        while changed:
            changed = False
            for i in reversed(range(len(live))):
                name, argument = self.instructions[i]
                bits = implicit
                for j in successors[i]:
                    bits |= live[j]
                if name == "store_fast":
                    bits &= ~(1 << argument)
                if name in _READERS:
                    bits |= 1 << argument
                changed |= bits != live[i]
                live[i] = bits
        return live


_READERS = {"load_fast", "load_fast_and_clear", "delete_fast", "make_cell"}
_READERS |= {"load_deref", "store_deref"}
