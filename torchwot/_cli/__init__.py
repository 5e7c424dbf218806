"""The ``torchwot`` command."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from torchwot._cli.parser import build_parser

_UNUSABLE_INPUT = 2  # as argparse has it; 1 is for results that did not converge
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a label's letters
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help()
        return 0
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        print("torchwot: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _run(arguments: Namespace) -> int:
    # Imported only now, so that help does not wait for torch and pandas.
    from torch import OutOfMemoryError

    try:
        command = import_module(f"torchwot._cli.{arguments.command}")
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = _show_warning
            return command.run(arguments)
    except (ValueError, OSError, ImportError, MemoryError, OutOfMemoryError) as error:
        print(f"torchwot: error: {_one_line(error)}", file=sys.stderr)
        return _UNUSABLE_INPUT


def _show_warning(message: Warning | str, *place: object, **more: object) -> None:
    print(f"torchwot: warning: {message}", file=sys.stderr)


def _one_line(error: Exception) -> str:
    message = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(message.splitlines())
