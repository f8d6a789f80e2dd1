"""The entry point: parses flags, and turns a user's mistakes into one-line messages."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .flags import build_parser, refuse_unknown

_MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError)


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"vfem: warning: {message}", file=sys.stderr)


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _with_negative_values(arguments: Sequence[str] | None) -> list[str]:
    """argparse takes -6:1:-2 for a flag, unless it holds a space."""
    words = sys.argv[1:] if arguments is None else arguments
    return [" " + word if re.match(r"-\.?\d", word) else word for word in words]


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not fail an ASCII log
        sys.stdout.reconfigure(errors="replace")
    parser = build_parser()
    options, rest = parser.parse_known_args(_with_negative_values(arguments))
    if rest and options.command != "train":
        refuse_unknown(parser, options.command, rest)
    options.rest = rest
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return import_module(f"{__package__}.{options.command}").run(options) or 0
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (*_MISTAKES, RuntimeError) as error:
            is_mistake = isinstance(error, _MISTAKES) or "memory" in str(error)
            if not is_mistake or os.environ.get("VFEM_TRACEBACK"):
                raise
            print(f"vfem: error: {_describe(error)}", file=sys.stderr)
            return 1
