"""Stopping the command promptly on Ctrl-C or SIGTERM.

Python runs signal handlers only in its main thread, between bytecodes, so it handles neither signal while XLA compiles
or computes. A watchdog thread therefore learns of each signal through a socket, and ends the process if the main
thread does not respond in time.
"""

import os
import signal
import socket
import threading
from types import FrameType
from typing import NoReturn

from wormfit.cli import printing, statuses

_SECONDS_TO_RESPOND = 3.0


def exit_at_once() -> NoReturn:
    """End the process without Python's orderly shutdown, which would crash while other threads are inside JAX."""
    printing.message("Interrupted.")
    os._exit(statuses.INTERRUPTED)


def install_signal_handlers() -> None:
    """Make Ctrl-C and SIGTERM raise KeyboardInterrupt, and start the watchdog.

    Once the main thread has responded, the watchdog leaves it the time to clear half-written folders away.
    """
    responded = threading.Event()
    receiver, sender = socket.socketpair()

    def interrupt(signal_number: int, frame: FrameType | None) -> NoReturn:
        responded.set()
        raise KeyboardInterrupt

    def watch(_sender: socket.socket) -> None:  # the thread holds the sending socket so that it stays open
        while True:
            signal_number = receiver.recv(1)[0]
            if signal_number in (signal.SIGINT, signal.SIGTERM) and not responded.wait(_SECONDS_TO_RESPOND):
                exit_at_once()

    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, args=(sender,), daemon=True).start()
