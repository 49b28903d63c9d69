"""The ``stcluster`` command's entry point.

It lies outside the package so that it runs before the seconds that importing the package takes.
"""

import contextlib
import os
import signal
import sys


def main() -> None:
    # Raised inside an extension's import, KeyboardInterrupt can turn into any other error.
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_default:
        signal.signal(signal.SIGINT, _leave)
    from stcluster import cache_compilations, cli

    with contextlib.suppress(OSError):  # a read-only home folder costs only time
        cache_compilations()
    if is_default:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    cli.main()


def _leave(*_: object) -> None:
    print("stcluster: Interrupted.", file=sys.stderr, flush=True)
    os._exit(130)
