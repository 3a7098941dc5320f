"""Signals that ask a job to save and stop."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

# Schedulers warn with USR1 or USR2, and a closed terminal sends HUP.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP)


class StopRequest:
    """A handler only takes note. Saving inside one would catch the ranks at different points."""

    def __init__(self, on_signal: Callable[[int], None] = lambda number: None) -> None:
        self._number, self._on_signal = 0, on_signal

    def __call__(self) -> int:
        """The first signal caught, or 0."""
        return self._number

    def listen(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, self.note)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                if handler is not None and signal.getsignal(number) != handler:
                    signal.signal(number, handler)

    def note(self, number: int, frame: object = None) -> None:
        self._number = self._number or number
        self._on_signal(number)


@contextmanager
def signals_held(numbers: Iterable[int] = STOP_SIGNALS) -> Iterator[None]:
    """A process started here inherits the hold, so a signal waits until it has loaded and listens."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
