"""The command line. Heavy libraries are imported inside the commands, so that help is instant."""

import sys
import warnings
from typing import Any

from pyroverma.cli.commands import app
from pyroverma.errors import PyrovermaError


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    print(f"{category.__name__}: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may lack signs such as ⫫
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(args=arguments, prog_name="pyroverma")
        except PyrovermaError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
