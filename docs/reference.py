"""Writes reference.md, beside this file, from the docstrings of every public name."""

import inspect
import re
import textwrap
from pathlib import Path

import qlext

INTRODUCTION = """# API reference

Every public name, as `python docs/reference.py` writes it from the docstrings. An instrument's Greeks are under
[conventions](conventions.md#greeks)."""
RETURNED = (qlext.AttachedInstrument, qlext.Failure, qlext.Position, qlext.Replication, qlext.Report, qlext.Row)


def signature(name, value):
    """Without annotations, whose spelling depends on the versions installed."""
    if isinstance(value, type) and (issubclass(value, BaseException) or value is qlext.models.Model):
        return name
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return f"{name}{inspect.Signature([p for p in parameters if p.name != 'self' and not p.name.startswith('_')])}"


def prose(value):
    """A docstring as Markdown: arguments become a list, and examples a block."""
    paragraphs = []
    for paragraph in inspect.getdoc(value).split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in ("Args:", "Attributes:", "Raises:"):
            pairs = (" ".join(entry.split()).partition(": ") for entry in re.split(r"\n(?=\S)", textwrap.dedent(body)))
            paragraph = "\n".join(f"- `{'`, `'.join(names.split(', '))}`: {meaning}" for names, _, meaning in pairs)
            paragraphs += [] if heading == "Args:" else [heading]
        paragraphs.append(
            f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else paragraph.replace("``", "`")
        )
    return "\n\n".join(paragraphs)


def members(kind):
    """Those that it documents itself. The rest are QuantLib's, or `PricingEngine`'s."""
    for name, member in vars(kind).items():
        is_function = inspect.isfunction(member) or isinstance(member, staticmethod)
        if not name.startswith("_") and (is_function or isinstance(member, property)) and member.__doc__:
            shown = signature(name, getattr(kind, name)) if is_function else name
            yield f"**`.{shown}`**: {prose(getattr(kind, name))}"


def entry(name, value, is_called=True):
    yield f"### `{name}`"
    if is_called and (call := signature(name, value)) != name:
        yield "```text\n" + textwrap.fill(call, 100, subsequent_indent="    ") + "\n```"
    yield prose(value)
    if isinstance(value, type):
        yield from members(value)


def page():
    parts = [INTRODUCTION]
    for module in (qlext, qlext.formulas, qlext.models):
        parts += [f"## `{module.__name__}`", prose(module)]
        if module is qlext:
            parts.append("`__version__` is the release, as a string.")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)) and value not in RETURNED:
                parts += entry(name, value)
    parts += ["## Returned objects", "These are returned to you. Import them from `qlext` for annotations."]
    for name in qlext.__all__:
        if getattr(qlext, name) in RETURNED:
            parts += entry(name, getattr(qlext, name), is_called=False)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
