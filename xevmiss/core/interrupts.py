"""Ctrl-C while the command is still importing, and while other threads are at work.

A KeyboardInterrupt inside an import prints a traceback, or is taken for a failed import. So the
command exits at once until its imports are done. This module must import nothing slow itself.
"""

import os
import signal
import sys
import threading
from types import FrameType

INTERRUPTED = 130  # The shell's exit status for Ctrl-C
# Ctrl-C reaches only the main thread. A long task on another looks at this, to end early.
STOPPING = threading.Event()


def is_command() -> bool:
    """Whether this process is the `xevmiss` command, and not a program that imports the package."""
    program = "".join(sys.orig_argv[-len(sys.argv) :][:1])  # The script, or the module after -m
    return os.path.basename(program) in ("xevmiss", "-mxevmiss", "xevmiss.exe")


def exit_at_once_if_command() -> None:
    """Make Ctrl-C end the process, unless someone else has chosen how to handle it."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit)


def restore_interrupts() -> None:
    """Make Ctrl-C raise KeyboardInterrupt again, so that unfinished outputs are removed."""
    if signal.getsignal(signal.SIGINT) is _exit:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit(number: int, frame: FrameType | None) -> None:
    os.write(2, b"Interrupted.\n")
    os._exit(INTERRUPTED)
