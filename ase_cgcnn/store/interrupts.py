"""Ctrl-C while HDF5 is at work."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Deliver them afterwards. h5py swallows one that lands in a callback, and may lose a write."""
    arrived: list[int] = []
    can_set_handlers = threading.current_thread() is threading.main_thread()
    try:
        with ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):
                if can_set_handlers and callable(signal.getsignal(number)):
                    earlier = signal.signal(number, lambda caught, _: arrived.append(caught))
                    stack.callback(signal.signal, number, earlier)
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])
