"""The digest that names a compiled kernel changes with all that the kernel uses."""

from types import ModuleType

import pytest

from xevmiss.core.jit import digest_of

HEAD = """
import math
from functools import partial
from typing import NamedTuple
import numpy as np
from xevmiss.core.jit import compiled, inlined
def kernel(x):
    return first(x), second(x), used
def times(factor):
    return lambda x: factor * x
first, second = times(2), times(3)
"""
# Each defines `used`, with {} standing for either of the two texts after it.
EDITS = {
    "constant": ("used = {}", "1", "1.0"),
    "long array": ("used = np.zeros(5000); used[2500] = {}", "0", "1e-300"),
    "inner function": ("used = compiled(lambda x: x + {})", "1", "2"),
    "decorator": ("used = {}(lambda x: x)", "compiled", "inlined"),
    "closure": ("used = times({})", "4", "5"),
    "closure that was met before": ("used = {}", "first", "second"),
    "default": ("def used(x={}): pass", "1", "2"),
    "keyword default": ("def used(*, x={}): pass", "1", "2"),
    "partial": ("used = partial(times, {})", "1", "2"),
    "library": ("used = {}.floor", "math", "np"),
    "field default": ("class used(NamedTuple):\n x: int = {}", "1", "2"),
    "fields of a constant": ("class T(NamedTuple):\n {}\nused = T(1)", "a: int", "b: int"),
    "method": ("class used:\n def f(self): return {}", "1", "2"),
    "instance": ("class T: pass\nused = T(); used.x = {}", "1", "2"),
    "module in a module": (
        "outer = Module('xevmiss.a'); outer.b = Module('xevmiss.a.b'); outer.b.c = {}\n"
        "def used(): return outer.b.c",
        "1",
        "2",
    ),
}


def digest(source):
    names = {"__name__": "xevmiss.example", "Module": ModuleType}
    exec(HEAD + source, names)
    return digest_of(names["kernel"], ())


@pytest.mark.parametrize(("source", "old", "new"), EDITS.values(), ids=EDITS)
def test_an_edit_changes_the_digest_and_nothing_else_does(source, old, new):
    assert digest(source.format(old)) == digest("\n# Moved down\n" + source.format(old))
    assert digest(source.format(old)) != digest(source.format(new))
