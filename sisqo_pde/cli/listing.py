"""The texts of `list` and `options`."""

import textwrap
from dataclasses import fields
from pathlib import Path

from sisqo_pde.io.problem_files import built_in_problems, describe
from sisqo_pde.options import Options

_WIDTH = 100


def problem_list() -> str:
    lines = []
    for name, path in built_in_problems().items():
        try:
            description, parameters = describe(path)
        except SyntaxError as error:  # a user's unfinished file must not break --help
            description, parameters = f"(cannot be read: {error})", []
        lines.append(_wrapped(description.split("\n\n")[0], f"  {name:<12} ", 15))
        lines.append(_wrapped("  ".join(parameters), " " * 15, 15))
    return "\n".join(filter(None, lines))


def problem_page(path: Path) -> str:
    description, parameters = describe(path)
    listed = "".join(f"\n  {parameter}" for parameter in parameters) or " none"
    return f"{description}\n\nParameters (-p NAME=VALUE):{listed}\n\nFile: {path}".lstrip()


def option_list() -> str:
    paper, lines = Options.create(preset="paper"), ["Set an option with -o NAME=VALUE.", ""]
    # The constants of the algorithm are inherited, and matter less: they go last.
    for field in sorted(fields(Options), key=lambda f: f.name not in Options.__annotations__):
        head = f"{field.name}={_text(field.default)}"
        if field.name != "preset" and getattr(paper, field.name) != field.default:
            head += f"  (preset paper: {_text(getattr(paper, field.name))})"
        symbol = f" ({field.metadata['symbol']})" if field.metadata["symbol"] else ""
        meaning = f"{field.metadata['help']}{symbol}; {field.metadata['allowed']}"
        lines += [head, _wrapped(meaning, "    ", 4)]
    return "\n".join(lines)


def _text(value: object) -> str:
    return str(value).lower()


def _wrapped(text: str, first: str, indent: int) -> str:
    return textwrap.fill(text or "-", _WIDTH, initial_indent=first, subsequent_indent=" " * indent)
