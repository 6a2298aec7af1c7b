"""Writes the reference pages from the code, so that the two cannot disagree."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from ied.relay.engine import criteria_of
from ied.settings import Settings
from ied.station.icd import FUNCTION_PLACES
from processbus.support.documents import Table
from processbus.support.trip_signals import SIGNALS
from sv_publisher.scenario import Scenario
from sv_publisher.testset.checks.base import Check
from sv_publisher.testset.plan import Plan


def _parts(kind: Any) -> Iterator[Any]:
    yield kind
    for argument in get_args(kind) if get_origin(kind) is not Literal else ():
        yield from _parts(argument)


def _tables(field: FieldInfo) -> list[type[Table]]:
    return [
        part
        for part in _parts(field.annotation)
        if get_origin(part) is None and isinstance(part, type) and issubclass(part, Table)
    ]


def _row(name: str, field: FieldInfo) -> str:
    choices = [value for part in _parts(field.annotation) if get_origin(part) is Literal for value in get_args(part)]
    low, high = (
        next((getattr(rule, key) for rule in field.metadata if hasattr(rule, key)), None) for key in ("ge", "le")
    )
    allowed = ", ".join(f"`{value}`" for value in choices) or (
        f"{low:g} to {high:g}" if low is not None and high and high < 1e7 else ""
    )
    default = "required" if field.is_required() else "" if field.default is None else f"`{json.dumps(field.default)}`"
    return f"| `{name}` | {default} | {allowed} | {' '.join((field.description or '').split())} |"


def reference(
    model: type[Table], path: str = "", seen: dict[type[Table], str] | None = None, note: str = ""
) -> Iterator[str]:
    seen = {} if seen is None else seen
    heading = f"`{path}`" if path else "Top level"
    fields = model.model_fields
    if "kind" in fields and len(kinds := get_args(fields["kind"].annotation)) == 1:
        heading, fields = f'{heading} with `kind = "{kinds[0]}"`', {k: v for k, v in fields.items() if k != "kind"}
    if issubclass(model, Check) and model is not Check:
        yield from reference(Check, path, seen) if Check not in seen else ()
        fields = {name: field for name, field in fields.items() if name not in Check.model_fields}
    yield f"## {heading}\n"
    if model in seen:
        yield f"The same keys as {seen[model]}. {note}".rstrip() + "\n"
        return
    seen[model] = heading
    if text := " ".join(f"{vars(model).get('__doc__') or ''} {note}".split()):
        yield text + "\n"
    if rows := [_row(name, field) for name, field in fields.items() if not _tables(field)]:
        yield "\n".join(["| Key | Default | Allowed | Meaning |", "|---|---|---|---|", *rows]) + "\n"
    for name, field in model.model_fields.items():
        for table in _tables(field):
            inner = ".".join(filter(None, [path.strip("[]"), name]))
            listed = get_origin(field.annotation) is list
            yield from reference(table, f"[[{inner}]]" if listed else f"[{inner}]", seen, field.description or "")


def page(title: str, model: type[Table]) -> str:
    return "\n".join(
        [
            f"# {title}\n\nGenerated from the models by `python -m docs.generate`. Unknown keys are refused.\n",
            *reference(model),
        ]
    )


def criteria() -> Iterator[str]:
    yield "# Criteria\n"
    yield "Generated from the code by `python -m docs.generate`. [Protection functions](functions.md) tells how"
    yield "each function uses them. A criterion that is only true or false has the value 1 while it is true."
    for name, (ln_class, instance, data_object, _) in FUNCTION_PLACES.items():
        place = (
            f"Boolean {SIGNALS.index(name) + 1} of the GOOSE data set, and `{ln_class}{instance}.{data_object}` in MMS."
        )
        yield f"\n## `{name}`\n\n{place}\n\n| Criterion | Measures | Unit |\n|---|---|---|"
        yield from (f"| `{one.name}` | {one.words} | {one.unit} |" for one in criteria_of(name))
    yield ""


PAGES = {
    "criteria.md": "\n".join(criteria()),
    "settings.md": page("Settings reference", Settings),
    "scenario-reference.md": page("Scenario reference", Scenario),
    "plan-reference.md": page("Plan reference", Plan),
}

if __name__ == "__main__":
    for file_name, text in PAGES.items():
        Path(__file__).with_name(file_name).write_text(text, encoding="utf-8")
