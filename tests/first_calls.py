"""Records the compiled functions that the README's command calls, for `ssfilter.engines.compile_ahead`.

Usage: python tests/first_calls.py [FILE]. By default it rewrites the package's own list.
"""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

from numba.core import types

from ssfilter.cli.main import main
from ssfilter.engines import numba_cache
from ssfilter.engines.compile_ahead import FIRST_CALLS, numba_type


def described(kind):
    if kind == types.none:
        return None
    if isinstance(kind, types.BaseTuple):
        python = getattr(kind, "instance_class", tuple)
        return {"tuple": f"{python.__module__}:{python.__name__}", "fields": [described(x) for x in kind]}
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def first_calls():
    calls, load = [], numba_cache._Cache.load_overload

    def recording(cache, signature, context):
        arguments, function = [described(kind) for kind in signature], cache._function
        assert tuple(map(numba_type, arguments)) == tuple(signature)
        calls.append({"module": function.__module__, "function": function.__name__, "arguments": arguments})
        return load(cache, signature, context)

    numba_cache._Cache.load_overload = recording
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        sys.argv = ["ssfilter", "compare", "demo-stock", "--threads", "1", "--out", folder]
        with contextlib.suppress(SystemExit):
            main()
    return calls


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else FIRST_CALLS
    target.write_text("[\n" + ",\n".join(map(json.dumps, first_calls())) + "\n]\n")
