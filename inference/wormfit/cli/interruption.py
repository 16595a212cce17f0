"""Ctrl-C and SIGTERM. Python hears neither while XLA compiles or computes, so a thread ends the process if it must."""

import os
import signal
import socket
import threading
from typing import Any, NoReturn

from wormfit.cli import printing

STATUS = 130
_PATIENCE = 3.0  # seconds


def leave() -> NoReturn:
    printing.tell("Interrupted.")
    os._exit(STATUS)  # other threads may be inside JAX, and would crash an orderly exit


def obey_signals() -> None:
    """Once Python has heard, it gets the time to clear half-written folders away."""
    heard, (ours, theirs) = threading.Event(), socket.socketpair()

    def interrupt(*_: Any) -> NoReturn:
        heard.set()
        raise KeyboardInterrupt

    def watch(_kept_open: socket.socket) -> None:
        while True:
            if ours.recv(1)[0] in (signal.SIGINT, signal.SIGTERM) and not heard.wait(_PATIENCE):
                leave()

    theirs.setblocking(False)
    signal.set_wakeup_fd(theirs.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, args=(theirs,), daemon=True).start()
