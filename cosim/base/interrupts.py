"""Ctrl-C on the command line: it always ends the run, soon and without a traceback."""

import os
import signal
import socket
import sys
import threading
import time

_STATUS = 130
_GRACE_SECONDS = 1.5


def stop_on_interrupt() -> None:
    """Python acts on a signal only between its own steps, and a library may drop the exception.

    So a thread hears the signal too, and ends the process if it has not unwound by itself in time.
    """
    hearing, telling = socket.socketpair()
    telling.setblocking(False)
    signal.set_wakeup_fd(telling.detach())
    threading.Thread(target=_wait, args=(hearing,), daemon=True).start()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # a background job ignores it
        signal.signal(signal.SIGINT, _unwind)


def _unwind(*_: object) -> None:
    """Ctrl-C may strike a library anywhere. What it leaves half made then fails, in silence."""
    sys.unraisablehook = lambda _: None
    sys.excepthook = lambda *_: sys.exit(_STATUS)
    raise KeyboardInterrupt


def _wait(hearing: socket.socket) -> None:
    while hearing.recv(1) != bytes([signal.SIGINT]):
        pass
    time.sleep(_GRACE_SECONDS)
    os.write(2, b"\x1b[?25h\n" if os.isatty(2) else b"")  # the progress line hides the cursor
    os._exit(_STATUS)
