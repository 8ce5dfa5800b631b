"""Undo one line of the package for the length of a block, to show that a test needs that line."""

import inspect
import sys
import textwrap
from unittest.mock import patch


def edited(owner, name, old, new):
    """A patch that gives the class its method again, with `old` replaced by `new` in the source."""
    source = textwrap.dedent(inspect.getsource(getattr(owner, name)))
    assert source.count(old) == 1, f"{owner.__name__}.{name} no longer has {old!r} exactly once"
    # The outer function provides the cell that `super()` needs.
    body = textwrap.indent(source.replace(old, new), "    ")
    scope = {}
    exec(
        f"def make(__class__):\n{body}\n    return {name}",
        vars(sys.modules[owner.__module__]),
        scope,
    )
    return patch.object(owner, name, scope["make"](owner))


def removed(owner, name, result=None):
    """A patch under which the method does nothing."""
    return patch.object(owner, name, lambda *_, **__: result)
