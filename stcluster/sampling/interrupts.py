"""Ctrl-C, and the SIGTERM by which a batch scheduler ends a job."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Interrupts:
    count: int = 0


@contextmanager
def counted_interrupts() -> Iterator[Interrupts]:
    """Count the signals rather than stop, which could leave a chain's draws half stored."""
    interrupts = Interrupts()

    def count(*_: Any) -> None:
        interrupts.count += 1

    with stopping_by(count):
        yield interrupts


@contextmanager
def stopping_by(handler: Callable[..., Any]) -> Iterator[None]:
    """Handle both signals, except one that the program ignores or handles itself."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {
        number: signal.signal(number, handler)
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
    }
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
