"""The syntax of Weka's ARFF files: from text to attributes and their values."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from byzantine_sim.data.dataset import DataError, naming
from byzantine_sim.data.tables.cells import listed, quoted
from byzantine_sim.data.tables.fitting import require_dense_size
from byzantine_sim.numerics.vectors import Array

_START = re.compile(r"(?:\s|%[^\r\n]*+)*+@(?:relation|attribute)\s", re.IGNORECASE)
_LINE = re.compile(r"([^\r\n]*)(?:\r+\n|\r|\n|$)")
# A quoted value, a bare one, a comment, or any other single character.
_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*+' | "(?:[^"\\]|\\.)*+" | [^\s,{}%'"][^\s,{}%]* | %.* | \S""", re.VERBOSE
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|[0-7]{3}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_MISSING = "?"


@dataclass
class Attribute:
    name: str
    kind: Literal["numeric", "nominal", "text"]
    codes: dict[str, int] = field(default_factory=dict)  # of the values, unless they are numbers

    def number_of(self, token: str) -> float:
        """The number, or the code of a nominal value or a text. NaN for a missing value."""
        if token == _MISSING:
            return math.nan
        value = _unquoted(token)
        if self.kind == "text":
            return self.codes.setdefault(value, len(self.codes))
        if self.kind == "numeric":
            if _NUMBER.fullmatch(value) and math.isfinite(number := float(value)):
                return number
            raise DataError(
                f"{self.name!r} is numeric, and {quoted(value)} is not a finite number. A missing "
                "value is written as ?."
            )
        if value not in self.codes:
            declared = listed(list(map(quoted, self.codes)), 10)
            raise DataError(
                f"{quoted(value)} is not among the values of {self.name!r}: {declared}."
            )
        return self.codes[value]


class Relation(NamedTuple):
    attributes: list[Attribute]
    values: Array  # by sample and attribute, as `Attribute.number_of` gives them
    lines: "array[int]"  # each sample's line


def is_arff(text: str) -> bool:
    return _START.match(text) is not None


def parse_arff(text: str) -> Relation:
    if not is_arff(text):
        raise DataError(
            "this is not an ARFF file, which after any % comments starts with @relation."
        )
    lines = _lines(text)
    attributes = _header(lines)
    rows = list(lines)
    if not rows:
        raise DataError("there are no samples below @data.")
    require_dense_size(len(rows), len(attributes), "The samples are made dense, so keep fewer")
    values = np.zeros((len(rows), len(attributes)))
    texts = {column for column, each in enumerate(attributes) if each.kind == "text"}
    for row, (number, line) in zip(values, rows, strict=True):
        with naming(f"line {number}"):
            tokens = _tokens(line)
            given = _sparse(tokens, attributes, texts) if tokens[0] == "{" else _dense(tokens, row)
            row[list(given)] = [attributes[at].number_of(token) for at, token in given.items()]
    return Relation(attributes, values, array("q", (number for number, _ in rows)))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, each after its number."""
    for number, match in enumerate(_LINE.finditer(text), 1):
        if (line := match[1].strip()) and not line.startswith("%"):
            yield number, line


def _tokens(line: str) -> list[str]:
    tokens: list[str] = _TOKEN.findall(line)
    if "'" in tokens or '"' in tokens:
        raise DataError("a quote is not closed.")
    return tokens[:-1] if tokens[-1].startswith("%") else tokens


def _unquoted(token: str) -> str:
    def character(escape: re.Match[str]) -> str:
        code = escape[1]
        if len(code) == 1:
            return _ESCAPED.get(code, code)
        return chr(int(code[1:], 16) if code[0] == "u" else int(code, 8))

    return _ESCAPE.sub(character, token[1:-1]) if token[0] in "'\"" else token


def _header(lines: Iterator[tuple[int, str]]) -> list[Attribute]:
    attributes: dict[str, Attribute] = {}
    for number, line in lines:
        keyword = line.partition("%")[0].split()[0].lower()
        with naming(f"line {number}"):
            if keyword == "@attribute":
                attribute = _attribute(_tokens(line)[1:])
                if attributes.setdefault(attribute.name, attribute) is not attribute:
                    raise DataError(f"{attribute.name!r} is declared twice. Rename one.")
            elif keyword == "@data":
                if len(_tokens(line)) > 1:
                    raise DataError("@data must stand on a line of its own.")
                return list(attributes.values())
            elif keyword != "@relation":
                raise DataError(
                    f"{quoted(line)} stands above @data, and is neither an @attribute nor a "
                    "comment. Start it with %, or remove it."
                )
    raise DataError("there is no line with @data. The file may be cut short.")


def _attribute(tokens: list[str]) -> Attribute:
    if len(tokens) < 2:
        raise DataError("an @attribute needs a name and a type.")
    name, kind = _unquoted(tokens[0]), tokens[1].lower().partition("[")[0]
    if kind == "{":
        if tokens[-1] != "}":
            raise DataError(f"the values of {name!r} must end with }} on the same line.")
        values = dict.fromkeys(map(_unquoted, _values(tokens[2:-1])))
        if not values:
            raise DataError(f"{name!r} has no values between its braces.")
        return Attribute(name, "nominal", {value: code for code, value in enumerate(values)})
    if kind in ("numeric", "real", "integer"):  # a range may follow, which Weka ignores too
        return Attribute(name, "numeric")
    if kind in ("string", "date"):
        return Attribute(name, "text")
    raise DataError(
        f"{name!r} has the type {quoted(tokens[1])}. The types that can be read are numeric, real, "
        "integer, string, date and a list of values in braces. A name with spaces needs quotes."
    )


def _values(tokens: list[str]) -> list[str]:
    """Commas or spaces stand between them."""
    if "{" in tokens or "}" in tokens:
        raise DataError(
            "a brace is out of place. Quote a value that holds one. A sample's weight, as in {2}, "
            "cannot be read."
        )
    return [token for token in tokens if token != ","]


def _dense(tokens: list[str], row: Array) -> dict[int, str]:
    values = _values(tokens)
    if len(values) != len(row):
        raise DataError(
            f"there are {len(values):,} values for {len(row):,} attributes. A missing value is "
            "written as ?, and a value with a space or a comma needs quotes."
        )
    return dict(enumerate(values))


def _sparse(tokens: list[str], attributes: list[Attribute], texts: set[int]) -> dict[int, str]:
    """What is left out is 0, which for a nominal attribute is its first value."""
    values = _values(tokens[1:-1])
    indices = [int(each) for each in values[::2] if re.fullmatch("[0-9]{1,18}", each)]
    given = dict(zip(indices, values[1::2], strict=False))
    if tokens[-1] != "}" or 2 * len(given) != len(values):
        raise DataError(
            "a sparse sample is pairs of an index and a value in braces, with no index twice, as "
            "in {0 1.5, 3 yes}."
        )
    if max(given, default=0) >= len(attributes):
        raise DataError(
            f"the index {max(given)} is past the last attribute, {len(attributes) - 1}. "
            "Indices start at 0."
        )
    if left_out := texts - given.keys():
        name = attributes[min(left_out)].name
        raise DataError(f"{name!r} is left out, and a text has no zero. Give its value, or ?.")
    return given
