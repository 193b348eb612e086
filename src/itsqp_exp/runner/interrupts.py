"""Stops a sweep at once. Every write is atomic, so there is nothing to wind down."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time

import psutil

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _stop(code: int) -> None:
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.terminate()
    os._exit(code)


def exit_on_signals() -> None:
    """End this process and its workers on Ctrl-C or SIGTERM.

    A thread does it, since Python runs handlers only between bytecodes, and a call into LLVM takes seconds.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def watch(_keep_open: socket.socket) -> None:
        while (number := receiver.recv(1)[0]) not in _SIGNALS:
            pass
        print("\nStopped. Finished jobs are kept; run the same command to continue.", file=sys.stderr, flush=True)
        _stop(128 + number)

    for number in _SIGNALS:
        signal.signal(number, lambda *_: None)
    signal.set_wakeup_fd(sender.fileno())
    threading.Thread(target=watch, args=(sender,), daemon=True).start()
    # joblib's clean-up process would report the killed workers' semaphores as leaks.
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]))


_following = threading.Event()


def follow_parent(parent: int) -> None:
    """In a local worker: leave Ctrl-C to the parent, and end when the parent has been killed."""
    if os.getpid() == parent or _following.is_set():
        return
    _following.set()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        _stop(1)

    threading.Thread(target=watch, daemon=True).start()
