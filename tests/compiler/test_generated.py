"""Generated programs, on the host and on code built for older processors.

They use only operations that round exactly, so the slopes must be equal, and no
comparison can come out differently.
"""

import math
import platform

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hbvm_adapters.backends.native import machine
from hbvm_adapters.compiler import Untraceable

from .helpers import compiled, plain

N = 20
VALUES = [0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 3.25, 0.1, -0.7, 1.3] * 3 + [
    np.nan,
    np.inf,
    -np.inf,
]
PROCESSORS = {
    "host": None,
    "sse2": machine.Processor("x86-64", ""),
    "avx2": machine.Processor("haswell", ""),
}


def filled(templates, **parts):
    """Draw a template, and fill its fields, such as {x} or {x2}, from `parts`."""

    @st.composite
    def build(draw):
        template = draw(st.sampled_from(templates))
        fields = [name + suffix for name in parts for suffix in ("", "2", "3")]
        used = [name for name in fields if f"{{{name}}}" in template]
        return template.format(**{name: draw(parts[name[0]]) for name in used})

    return build()


ATOMS = [
    "t",
    "a",
    "b",
    "c",
    "y[0]",
    "y[1]",
    "y[-1]",
    "u[2]",
    "v[1]",
    "w[0]",
    "0",
    "2",
    "0.5",
]
SCALARS = [
    "({x} + {x2})", "({x} - {x2})", "({x} * {x2})", "({x} / {x2})", "({x} % {x2})",
    "({x} // {x2})", "abs({x})", "max({x}, {x2})", "min({x}, {x2})", "float({x})",
    "np.maximum({x}, {x2})", "np.sign({x})", "math.sqrt({x})", "np.sqrt(1.0 * {x})",
    "math.floor({x})", "({x} if {x2} > {x3} else 1)", "({x} or {x2})", "y[int({x})]",
    "(1.0 * ({x} <= {x2}))", "clamp({x}, {x2})",
]  # fmt: skip
ARRAYS = [
    "({z} + {z2})", "({z} * {x})", "({z} / {z2})", "np.roll({z}, 3)", "{z}[::-1]",
    "np.where({z} > {x}, {z2}, 0.5)", "np.minimum({z}, {z2})", "np.floor({z})",
    "np.append({z}[1:], {x})", "({z} - {z2}.max())", "({z} if {x} < 1 else {z2})",
    "{z}.copy()",
]  # fmt: skip
TESTS = ["{x} < {x2}", "{x} >= {x2}", "{x} != {x2}", "not {x} > 0", "0 < {x} <= {x2}"]
TESTS += ["{x} > 0 and {x2} < 1", "{x} < 0 or {x2} > 1"]
SIMPLE = [
    "a = {x}", "b = {x}", "c += {x}", "a, b = b, a", "u[2] = {x}", "v[1] -= {x}",
    "y[0] = {x}", "w[0] = {x}", "w = [{x}, w[0]]", "u = {z}", "v = {z}", "u += {z}",
    "v[2:-1] = {z}[3:]", "u[u > {x}] = {x2}",
]  # fmt: skip

scalars = st.recursive(
    st.sampled_from(ATOMS), lambda x: filled(SCALARS, x=x), max_leaves=4
)
arrays = st.recursive(
    st.sampled_from("yuv"), lambda z: filled(ARRAYS, z=z, x=scalars), max_leaves=3
)
tests = filled(TESTS, x=scalars)


@st.composite
def blocks(draw, depth=0, in_loop=False):
    lines = []
    for _ in range(draw(st.integers(1, 3 if depth else 5))):
        kind = draw(
            st.sampled_from(
                ["simple", "if", "else", "for", "exit"][: 5 if depth < 2 else 1]
            )
        )
        if kind == "simple":
            lines.append(draw(filled(SIMPLE, x=scalars, z=arrays)))
        elif kind == "exit":
            exits = [
                "return u * 2",
                "raise ValueError",
                *["break", "continue"] * in_loop,
            ]
            lines.append(f"if {draw(tests)}: {draw(st.sampled_from(exits))}")
        else:
            heads = ["for b in y[:3]:"] if kind == "for" else [f"if {draw(tests)}:"]
            for head in heads + ["else:"] * (kind == "else"):
                body = draw(blocks(depth + 1, in_loop or kind == "for"))
                lines += [head, *(f"    {line}" for line in body)]
    return lines


def program(lines):
    start = ["a, b, c, u, v, w = y[2], t, 0, np.zeros(len(y)), y[::-1], [1.5]"]
    end = ["return np.concatenate([[a, b, c, w[0]], u[:6], v[-5:], y[:5]])"]
    source = "def fun(t, y):\n" + "".join(
        f"    {line}\n" for line in start + lines + end
    )
    namespace = {"np": np, "math": math, "clamp": clamp}
    exec(source, namespace)
    return namespace["fun"]


def clamp(x, limit):
    if x > limit:
        return limit
    return x


def check(lines):
    rng = np.random.default_rng(0)
    times, columns = rng.choice(VALUES[:10], 24), rng.choice(VALUES, (N, 24))
    columns[:, :12] = rng.choice(VALUES[:10], (N, 12))
    try:
        function = compiled(program(lines), N)
    except Untraceable as refusal:
        # Branches that write to arrays they may share are kept apart, up to a limit.
        assert any(x in str(refusal) for x in ("It raises", "Too many of its")), refusal
        return False
    for t, column in zip(times, columns.T, strict=True):
        slopes, expected = (
            function.slopes(t[None], column[:, None]),
            plain(function, t, column),
        )
        # Failing is always safe, but must be rare: where a number may be Python's.
        if slopes is not None:
            np.testing.assert_array_equal(slopes[:, 0], expected)
        elif expected is not None:
            assert any(
                x in line for line in lines for x in ("/", "%", "int(", "floor(")
            )
    return True


@pytest.mark.parametrize(
    "name",
    [x if x == "host" else pytest.param(x, marks=pytest.mark.slow) for x in PROCESSORS],
)
def test_generated_programs(name, monkeypatch):
    if name != "host":
        features = machine.processor().features.split(",")
        if platform.machine() not in ("x86_64", "AMD64") or f"+{name}" not in features:
            pytest.skip(f"needs a processor with {name}")
        monkeypatch.setattr(machine, "processor", lambda: PROCESSORS[name])
    ran = []

    @settings(max_examples=60, suppress_health_check=list(HealthCheck))
    @given(blocks())
    def compare(lines):
        ran.append(check(lines))

    compare()
    assert sum(ran) > 0.8 * len(ran)
