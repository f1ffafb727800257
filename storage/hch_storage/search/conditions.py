"""The language of `--where`. A condition is parsed into a tree, and never evaluated as code."""

import re
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from hch_core.errors import InputError
from hch_storage.sources.refusals import shown

_LONGEST = 20_000  # characters
_DEEPEST = 32  # brackets and `not`
_TOKEN = re.compile(
    r"""\s*(?:(?P<sign><=|>=|!=|<>|==|[=<>(),])|(?P<quoted>'(?:[^']|'')*+'|"(?:[^"]|"")*+")"""
    r"""|(?P<word>[^\s=<>!(),'"]+)|(?P<stray>\S))"""
)
_OPPOSITES = {
    "<": ">=",
    "<=": ">",
    ">": "<=",
    ">=": "<",
    "in": "not in",
    "not in": "in",
    "and": "or",
    "or": "and",
}
_EQUALITIES = {"=": "in", "==": "in", "!=": "not in", "<>": "not in"}
_KEYWORDS = ("and", "or", "not", "in", "is")


@dataclass(frozen=True)
class Comparison:
    column: str
    operator: str  # <, <=, >, >=, `in` or `not in`
    values: tuple[str | None, ...]  # as they are written; None is null

    def negated(self) -> "Comparison":
        return Comparison(self.column, _OPPOSITES[self.operator], self.values)


@dataclass(frozen=True)
class Junction:
    operator: str  # `and` or `or`
    parts: tuple["Condition", ...]

    def negated(self) -> "Junction":
        return Junction(_OPPOSITES[self.operator], tuple(part.negated() for part in self.parts))


# A `not` is pushed down to the comparisons, so that a null meets neither one nor its opposite, as in SQL.
Condition: TypeAlias = Comparison | Junction


def parse_condition(text: str) -> Condition:
    if len(text) > _LONGEST:
        raise InputError(
            f"where: has {len(text):,} characters, and may have {_LONGEST:,}. For many ids, use --only."
        )
    return _Parser(text).whole()


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text.rstrip()
        matches = list(_TOKEN.finditer(self._text))
        tokens = [_Token(kind, m[kind], m.start(kind)) for m in matches if (kind := m.lastgroup)]
        self._waiting = [_Token("end", "", len(text)), *reversed(tokens)]

    def whole(self) -> Condition:
        condition = self._junction("or", 0)
        if self._waiting[-1].kind != "end":
            raise self._expected("`and`, `or` or the end")
        return condition

    def _junction(self, operator: str, depth: int) -> Condition:
        parts: list[Condition] = []
        while not parts or self._accept(operator):
            parts.append(self._junction("and", depth) if operator == "or" else self._term(depth))
        return parts[0] if len(parts) == 1 else Junction(operator, tuple(parts))

    def _term(self, depth: int) -> Condition:
        if depth > _DEEPEST:
            raise InputError(f"where: is nested more than {_DEEPEST} deep. Write it with fewer brackets.")
        if self._accept("not"):
            return self._term(depth + 1).negated()
        if self._accept("("):
            inner = self._junction("or", depth + 1)
            self._require(")")
            return inner
        return self._comparison(self._literal("a column's name"))

    def _comparison(self, column: str) -> Comparison:
        if operator := self._accept("<", "<=", ">", ">="):
            if self._waiting[-1].text.lower() == "null":
                raise self._expected("a value other than null")
            return Comparison(column, operator, (self._value(),))
        if operator := self._accept(*_EQUALITIES):
            return Comparison(column, _EQUALITIES[operator], (self._value(),))
        if self._accept("is"):
            operator = "not in" if self._accept("not") else "in"
            self._require("null")
            return Comparison(column, operator, (None,))
        operator = "not in" if self._accept("not") else "in"
        if not self._accept("in"):
            raise self._expected("one of =, !=, <, <=, >, >= and in")
        self._require("(")
        values = [self._value()]
        while self._accept(","):
            values.append(self._value())
        self._require(")")
        return Comparison(column, operator, tuple(values))

    def _value(self) -> str | None:
        return None if self._accept("null") else self._literal("a value")

    def _literal(self, what: str) -> str:
        kind, text, _ = self._waiting[-1]
        if kind not in ("word", "quoted") or text.lower() in _KEYWORDS:
            raise self._expected(what)
        self._waiting.pop()
        return text if kind == "word" else text[1:-1].replace(2 * text[0], text[0])

    def _accept(self, *choices: str) -> str | None:
        return self._waiting.pop().text.lower() if self._waiting[-1].text.lower() in choices else None

    def _require(self, text: str) -> None:
        if not self._accept(text):
            raise self._expected(f"`{text}`")

    def _expected(self, what: str) -> InputError:
        rest = self._text[self._waiting[-1].start :]
        return InputError(
            f"where: expected {what}, and found {repr(shown(rest)) if rest else 'the end'}. Write a condition"
            " such as: day >= 2024-10-20 and city in (Bonn, 'New York')"
        )
