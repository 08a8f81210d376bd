"""Many arrays as one argument of a compiled function.

To receive each array from Python, and to count the references to it, takes Numba longer than a small Kalman
filter takes to step.
"""

from typing import Any

from numba.core import types
from numba.experimental import structref
from numba.extending import intrinsic

from ssfilter.engines.native import jit


@structref.register
class _BoxType(types.StructRef):
    pass


class _Box(structref.StructRefProxy):
    pass


structref.define_proxy(_Box, _BoxType, ["content"])


def _without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    for k, part in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        own = _without_owners(context, builder, part, builder.extract_value(value, k))
        value = builder.insert_value(value, own, k)
    return value


@intrinsic
def _borrowed(typing: Any, content: Any) -> Any:
    """The same nested tuples of arrays, whose references are not counted."""
    return content(content), lambda context, builder, _, args: _without_owners(
        context, builder, content, args[0]
    )


@jit
def _new_box(content: Any) -> Any:
    return _Box(_borrowed(content))


def boxed(content: tuple[Any, ...]) -> Any:
    """An object whose `content` a compiled function can read. It keeps the arrays alive."""
    box = _new_box(content)
    box.kept = content
    return box
