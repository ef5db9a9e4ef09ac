"""The `dfsample` command."""

import signal
import sys

from . import _native


def main() -> int:
    # The shell answers Ctrl-C by itself.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.shell(["dfsample", *sys.argv[1:]])
