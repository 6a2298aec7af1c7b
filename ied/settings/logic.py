"""User logic: its expressions, parsed into steps for a stack. Nothing here is ever evaluated as Python."""

import ast
import difflib
import enum
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, NamedTuple

from pydantic import Field

from ied.settings.limits import MAX_STAGES, MAX_STEPS
from processbus.support.documents import MAX_NESTING, Table, spelt
from processbus.support.sides import SIDES
from processbus.support.trip_signals import FUNCTIONS, SIGNALS

Name = Annotated[str, spelt("[A-Za-z][A-Za-z0-9_]{0,31}", "a letter, then up to 31 letters, digits or _")]
LONGEST_TIMER_S = 86_400


class Result(Table):
    name: Name
    """By which other results, the trip matrix and the outputs know it."""
    when: str = Field(min_length=1, max_length=500)
    """An expression, like `after(buchholz, 0.02) and not hv.open`."""


class Op(enum.IntEnum):
    # These read something, by its index.
    TRIP = 0
    STAGE = 1
    PICKUP = 2
    HELD = 3
    READY = 4
    INPUT = 5
    INPUT_VALID = 6
    RESULT = 7
    CLOSED = 8
    OPEN = 9
    OPEN_CT = 10
    VT_FAILURE = 11
    EXTERNAL_FAULT = 12
    OVERHEATING = 13
    NEVER = 14
    # These take one value from the stack, and the rest two.
    NOT = 15
    AFTER = 16
    HOLD = 17
    AND = 18
    OR = 19
    LATCH = 20


class Step(NamedTuple):
    op: Op
    source: int = 0
    amount: float = 0.0  # a stage's number from 0, or a timer's seconds


_OF_FUNCTIONS = {"": Op.TRIP, ".trip": Op.TRIP, ".pickup": Op.PICKUP, ".held": Op.HELD, ".ready": Op.READY}
_OF_THE_BAY = {op.name.lower(): Step(op) for op in (Op.OPEN_CT, Op.VT_FAILURE, Op.EXTERNAL_FAULT, Op.OVERHEATING)}
_TIMERS = {"after": Op.AFTER, "hold": Op.HOLD}
_RESERVED = {*SIGNALS, *SIDES, *_OF_THE_BAY, *_TIMERS, "latch", "and", "or", "not"}
_GRAMMAR = "use names, and, or, not, brackets, after(x, seconds), hold(x, seconds) and latch(set, reset)"


def vocabulary(sides: Sequence[str], inputs: Sequence[str | None], results: Sequence[str]) -> dict[str, Step]:
    """Every name that an expression may use."""
    own = [*filter(None, inputs), *results]
    for name in own:
        if name.lower() in _RESERVED or own.count(name) > 1:
            raise ValueError(f"the name {name} is taken; give that input or result another")
    words = dict(_OF_THE_BAY)
    for number, name in enumerate(FUNCTIONS):
        words |= {name + suffix: Step(op, number) for suffix, op in _OF_FUNCTIONS.items()}
        words |= {f"{name}[{stage + 1}]": Step(Op.STAGE, number, stage) for stage in range(MAX_STAGES)}
    for number, name in enumerate(sides):
        words |= {f"{name}.closed": Step(Op.CLOSED, number), f"{name}.open": Step(Op.OPEN, number)}
    for number, given in enumerate(inputs):
        words |= {given: Step(Op.INPUT, number), f"{given}.valid": Step(Op.INPUT_VALID, number)} if given else {}
    return words | {name: Step(Op.RESULT, number) for number, name in enumerate(results)}


def look_up(name: str, words: Mapping[str, object]) -> None:
    """Raises ValueError, with the nearest name that there is."""
    if name not in words:
        nearest = difflib.get_close_matches(name, words, 1)
        raise ValueError(f"nothing is named {name}; " + (f"did you mean {nearest[0]}?" if nearest else "define it"))


def _steps(node: ast.expr, words: Mapping[str, Step], depth: int = 0) -> Iterator[Step]:
    if depth > MAX_NESTING:
        raise ValueError(f"it is nested more than {MAX_NESTING} deep; split it into two results")
    match node:
        case ast.BoolOp(op, [first, *others]):
            yield from _steps(first, words, depth + 1)
            for other in others:
                yield from (*_steps(other, words, depth + 1), Step(Op.AND if isinstance(op, ast.And) else Op.OR))
        case ast.UnaryOp(ast.Not(), operand):
            yield from (*_steps(operand, words, depth + 1), Step(Op.NOT))
        case ast.Call(ast.Name("latch"), [sets, resets], []):
            yield from (*_steps(sets, words, depth + 1), *_steps(resets, words, depth + 1), Step(Op.LATCH))
        case ast.Call(ast.Name("latch"), [sets], []):
            yield from (*_steps(sets, words, depth + 1), Step(Op.NEVER), Step(Op.LATCH))
        case ast.Call(ast.Name(timer), [operand, ast.Constant(int() | float() as seconds)], []) if timer in _TIMERS:
            if not 0 < seconds <= LONGEST_TIMER_S:
                raise ValueError(f"{timer} takes more than 0 and up to {LONGEST_TIMER_S} seconds; correct its time")
            yield from (*_steps(operand, words, depth + 1), Step(_TIMERS[timer], 0, seconds))
        case ast.Name() | ast.Attribute(ast.Name()) | ast.Subscript(ast.Name(), ast.Constant()):
            look_up(name := ast.unparse(node), words)
            yield words[name]
        case _:
            raise ValueError(f"part of it is not logic; {_GRAMMAR}")


def parse(text: str, words: Mapping[str, Step]) -> list[Step]:
    """Raises ValueError."""
    if odd := re.search(r"[^A-Za-z0-9_.,()\[\]\s]|\b\d[\d.]*[A-Za-z_]+", text):
        raise ValueError(f"{odd[0]!r} is not allowed; {_GRAMMAR}")
    plain = re.sub(r"\b(AND|OR|NOT)\b", lambda found: found[0].lower(), " ".join(text.split()))
    try:
        tree = ast.parse(plain, mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"it cannot be read; check its brackets, and {_GRAMMAR}") from None
    return list(_steps(tree.body, words))


def program(results: Sequence[Result], words: Mapping[str, Step]) -> list[list[Step]]:
    parsed = []
    for number, result in enumerate(results, 1):
        try:
            parsed.append(parse(result.when, words))
        except ValueError as error:
            raise ValueError(f"logic[{number}].when: {error}") from None
    if sum(map(len, parsed)) > MAX_STEPS:
        raise ValueError(f"logic: it has more than {MAX_STEPS} names and operators in all; simplify it")
    return parsed
