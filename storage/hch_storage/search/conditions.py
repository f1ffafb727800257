"""The language of `--where`. A condition is parsed into a tree, and never evaluated as code."""

import ast
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache
from numbers import Number
from typing import Any, NamedTuple, TypeAlias
from uuid import UUID

import numpy as np

from hch_core.errors import InputError
from hch_storage.sources.refusals import shown

_LONGEST = 20_000  # characters
_REMEMBERED = 128  # conditions, which a service gives again and again
_DEEPEST = 32  # brackets and `not`
_TOKEN = re.compile(
    r"""\s*(?:(?P<sign><=|>=|!=|<>|==|[=<>(),]|(?i:in)(?=[\[{]))|(?P<name>`(?:[^`]|``)*+`)"""
    r"""|(?P<quoted>'(?:[^']|'')*+'|"(?:[^"]|"")*+")|(?P<word>[^\s=<>!(),'"`]+)|(?P<stray>\S)|(?P<end>\Z))"""
)
_PYTHON_TOKEN = re.compile(  # within a list or a set, as Python prints them
    r"""\s*(?:(?P<sign>[(),\[\]{}])|(?P<escaped>'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+")"""
    r"""|(?P<word>[^\s(),\[\]{}'"`]+)|(?P<stray>\S)|(?P<end>\Z))"""
)
_OPPOSITES = {"<": ">=", "<=": ">", "and": "or"}
_OPPOSITES |= {operator: f"not {operator}" for operator in ("in", "like", "ilike", "contains")}
_OPPOSITES |= {opposite: operator for operator, opposite in _OPPOSITES.items()}
_EQUALITIES = {"=": "in", "==": "in", "!=": "not in", "<>": "not in"}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_KEYWORDS = ("and", "or", "not", "in", "is")
_PYTHON_NULLS = ("None", "nan", "NaN", "NaT")
_CURLY_QUOTES = tuple("\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb")
_PARAMETER = re.compile(r":[^\W\d]\w*")
_NUMPY_SCALAR = re.compile(r"np\.\w+")


class Value(NamedTuple):
    text: str
    is_bare: bool = False  # it stood without quotes


@dataclass(frozen=True)
class Comparison:
    column: str
    operator: str  # <, <=, >, >=, `in`, `like`, `ilike` or `contains`; the last four also with `not`
    values: tuple[Value | None, ...]  # None is null; in a pattern, a backslash escapes
    kind: str | None = None  # that the column must be of

    def negated(self) -> "Comparison":
        return replace(self, operator=_OPPOSITES[self.operator])


@dataclass(frozen=True)
class Junction:
    operator: str  # `and` or `or`
    parts: tuple["Condition", ...]

    def negated(self) -> "Junction":
        return Junction(_OPPOSITES[self.operator], tuple(part.negated() for part in self.parts))


# A `not` is pushed down to the comparisons, so that a null meets neither one nor its opposite, as in SQL.
Condition: TypeAlias = Comparison | Junction


def parse_condition(text: Any, params: Any = None) -> Condition:
    """`params` has a value for each `:name`. It never becomes a part of the text."""
    if not isinstance(text, str):
        raise InputError(f"where is a {type(text).__name__}. Give a condition as text, such as 'n > 3'.")
    if not isinstance(params, Mapping | None):
        raise InputError(f"params is a {type(params).__name__}. Give a dict, such as {{'who': name}}.")
    if len(text) > _LONGEST:
        raise InputError(
            f"where: has {len(text):,} characters, and may have {_LONGEST:,}. For many ids, use --only."
        )
    return _Parser(text, params).whole() if params else _parsed(text)


@lru_cache(_REMEMBERED)
def _parsed(text: str) -> Condition:
    return _Parser(text, {}).whole()


def _given(name: str, value: Any) -> Value:
    value = value.item() if isinstance(value, np.bool_ | np.str_) else value
    if not isinstance(value, str | Number | date | UUID | np.datetime64) or value != value:
        raise InputError(
            f"params: {name} is {shown(repr(value))}. Give a text, number, boolean or date; a list after"
            " `in`; and for a null, write `is null`."
        )
    return Value(str(value))


class _Token(NamedTuple):
    kind: str
    text: str
    stop: int


class _Parser:
    def __init__(self, text: str, params: Mapping[str, Any]) -> None:
        self._text, self._place, self._pattern = text.rstrip(), 0, _TOKEN
        self._params = params

    def whole(self) -> Condition:
        condition = self._junction("or", 0)
        if self._next.kind != "end":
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
        return self._comparison(self._literal("a column's name", "name").text)

    def _comparison(self, column: str) -> Condition:
        if operator := self._accept("<", "<=", ">", ">="):
            return Comparison(column, operator, (self._bound(),))
        if operator := self._accept(*_EQUALITIES):
            return Comparison(column, _EQUALITIES[operator], (self._value(),))
        if self._next.text.lower() in ("", ")", "and", "or"):
            return _having(column, "true")
        is_test, is_negated = self._accept("is"), self._accept("not")
        condition = self._test(column) if is_test else self._range(column)
        return condition.negated() if is_negated else condition

    def _test(self, column: str) -> Condition:
        """What follows `is`. A null meets either it or its opposite."""
        is_null = Comparison(column, "in", (None,))
        if truth := self._accept("true", "false"):
            return Junction("and", (_having(column, truth), is_null.negated()))
        if not self._accept("null"):
            raise self._expected("`null`, `true` or `false`")
        return is_null

    def _range(self, column: str) -> Condition:
        if self._accept("between"):
            from_low = Comparison(column, ">=", (self._bound(),))
            self._require("and")
            return Junction("and", (from_low, Comparison(column, "<=", (self._bound(),))))
        if operator := self._accept("like", "ilike"):
            return Comparison(column, operator, (self._like_pattern(),), "text")
        if self._accept("contains"):
            return Comparison(column, "contains", (self._bound(),), "lists")
        if not self._accept("in"):
            raise self._expected("one of =, !=, <, <=, >, >=, in, between, like, contains and is")
        if _PARAMETER.fullmatch(self._next.text):
            return Comparison(column, "in", self._given_values())
        return Comparison(column, "in", self._list())

    def _like_pattern(self) -> Value:
        pattern = self._bound()
        escape = self._literal("one character").text if self._accept("escape") else None
        if escape is not None and len(escape) != 1:
            raise InputError(f"where: the escape is {shown(escape)!r}. Give one character, such as '!'.")
        if escape is None and re.search(r"\\[%_]", pattern.text):
            raise InputError(
                f"where: in {shown(pattern.text)!r}, the backslash may be an escape or itself. Follow the"
                " pattern with escape '\\' for the first, or with escape '!' for the second."
            )
        letters, spelled = iter(pattern.text), []
        for letter in letters:
            spelled.append("\\" + next(letters, letter) if letter == escape else letter.replace("\\", "\\\\"))
        return pattern._replace(text="".join(spelled))

    def _list(self) -> tuple[Value | None, ...]:
        self._pattern = _PYTHON_TOKEN
        if not (opening := self._accept(*_BRACKETS)):
            raise self._expected("a list in brackets")
        self._pattern = _TOKEN if opening == "(" else _PYTHON_TOKEN
        values: list[Value | None] = []
        while not self._accept(_BRACKETS[opening]):
            if (
                opening == "("
                and "\\\\" in self._next.text
                and "\\" not in self._next.text.replace("\\\\", "")
            ):
                raise InputError(
                    f"where: in {shown(self._next.text)}, two backslashes may mean one, as in Python. Put the"
                    " list in square brackets for that, or compare with = for two."
                )
            values += self._given_values() if _PARAMETER.fullmatch(self._next.text) else [self._value()]
            if not self._accept(",") and self._next.text != _BRACKETS[opening]:
                raise self._expected(f"`{_BRACKETS[opening]}`")
        self._pattern = _TOKEN
        return tuple(values)

    def _bound(self) -> Value:
        if self._next.text.lower() == "null":
            raise self._expected("a value other than null")
        return self._present()

    def _value(self) -> Value | None:
        return None if self._accept("null") else self._present()

    def _parameter(self) -> tuple[str, Any]:
        name = self._literal("a value").text[1:]
        if name not in self._params:
            raise InputError(
                f"where: :{name} has no value. Give it in params or --param, or put it in quotes."
            )
        return name, self._params[name]

    def _given_values(self) -> tuple[Value, ...]:
        name, given = self._parameter()
        are_several = isinstance(given, Collection) and not isinstance(given, str | bytes)
        return tuple(_given(name, value) for value in (given if are_several else [given]))

    def _present(self) -> Value:
        if _PARAMETER.fullmatch(self._next.text):
            return _given(*self._parameter())
        if (word := self._next.text) in _PYTHON_NULLS:
            raise InputError(
                f"where: a bare {word} may mean a null or a text. Write `is null` for the one, or '{word}'"
                " in quotes for the other."
            )
        value = self._literal("a value")
        if value.is_bare and word.lower() in ("date", "timestamp") and self._next.kind == "quoted":
            return self._literal("a value")
        if value.is_bare and word in ("np.True_", "np.False_"):
            return Value(word[3:-1])
        if value.is_bare and _NUMPY_SCALAR.fullmatch(word) and self._accept("("):
            value = self._literal("a value")
            self._require(")")
        return value

    def _literal(self, what: str, *other_kinds: str) -> Value:
        kind, text, stop = self._next
        if kind not in ("word", "quoted", "escaped", *other_kinds) or text.lower() in _KEYWORDS:
            raise self._expected(what)
        if kind == "word" and (text.startswith(_CURLY_QUOTES) or text.endswith(_CURLY_QUOTES)):
            raise InputError(f"where: {shown(text)} has curly quotes. Type straight ones, as in lang = 'en'.")
        if kind == "escaped":
            text = self._unescaped(text)
        elif kind != "word":
            text = text[1:-1].replace(2 * text[0], text[0])
        self._place = stop
        return Value(text, kind == "word")

    def _unescaped(self, quoted: str) -> str:
        try:
            with warnings.catch_warnings(action="error"):
                return ast.literal_eval(quoted)
        except (SyntaxError, ValueError):
            raise self._expected("text as Python prints it") from None

    @property
    def _next(self) -> _Token:
        match = self._pattern.match(self._text, self._place)
        assert match and match.lastgroup
        return _Token(match.lastgroup, match[match.lastgroup], match.end())

    def _accept(self, *choices: str) -> str | None:
        if (token := self._next).text.lower() not in choices:
            return None
        self._place = token.stop
        return token.text.lower()

    def _require(self, text: str) -> None:
        if not self._accept(text):
            raise self._expected(f"`{text}`")

    def _expected(self, what: str) -> InputError:
        rest = self._text[self._place :].lstrip()
        return InputError(
            f"where: expected {what}, and found {repr(shown(rest)) if rest else 'the end'}. Write a condition"
            " such as: day >= 2024-10-20 and city in (Bonn, 'New York')"
        )


def _having(column: str, truth: str) -> Comparison:
    return Comparison(column, "in", (Value(truth),), "booleans")
