"""TOML documents (settings and scenarios): finding, reading and checking them."""

import difflib
import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from processbus.errors import InputError
from processbus.ethernet import format_mac, parse_mac
from processbus.support.files import read_limited, unicode_encoding

MAX_BYTES = 1 << 20
MAX_NESTING = 16
_STRING_OR_COMMENT = r"""(?s:\"{3}.*?(?:\"{3}|\Z)|'{3}.*?(?:'{3}|\Z))|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*"""
_ODD_SPACE, _INVISIBLE = "[\xa0\u2000-\u200a\u202f\u205f\u3000]", "[\xad\u200b-\u200f\u2060\ufeff]"
_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class Table(BaseModel):
    """A TOML table. Unknown keys are refused, with the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key, value in data.items() if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(str(key), cls.model_fields, 1)
                cure = f"did you mean {nearest[0]}?" if nearest else f"the keys here are {', '.join(cls.model_fields)}"
                raise ValueError(f"unknown key {key!r}; {cure}")
            kind = cls.model_fields[key].annotation
            if isinstance(value, bool) and {int, float} & {kind, *get_args(kind)}:
                raise ValueError(f"{key} must be a number, not true or false")
        return data


def _app_id(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if re.fullmatch("0[xX][0-9a-fA-F]+", value.strip()):
        return int(value, 16)
    raise ValueError(f"{value!r} could be hex or decimal; write hex as 0x{value.strip()}, without quotes")


def _format(version: int) -> int:
    if version != 1:
        raise ValueError(f"this release reads format 1, not {version}; upgrade to open the file")
    return version


def _beside_the_file(name: str, info: ValidationInfo) -> str:
    return str(info.context / name) if info.context else name


def spelt(pattern: str, rule: str) -> AfterValidator:
    """Text that must match a pattern, which the user is told in words."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"{text[:60]!r} is not allowed; write {rule}")
        return text

    return AfterValidator(check)


Phases = Annotated[str, spelt("[ABC]{1,3}", "one to three of the capitals A, B and C, like AC")]
AppId = Annotated[int, BeforeValidator(_app_id), Field(ge=0, le=0xFFFF)]
Mac = Annotated[str, AfterValidator(lambda text: format_mac(parse_mac(text)))]
VlanId = Annotated[int, Field(ge=0, le=4094)]
SvId = Annotated[str, Field(min_length=1, max_length=129)]
FormatVersion = Annotated[int, AfterValidator(_format)]
Positive = Annotated[float, Field(ge=1e-9, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]
RelativePath = Annotated[str, Field(min_length=1, max_length=4096), AfterValidator(_beside_the_file)]
_Table = TypeVar("_Table", bound=BaseModel)


def bundled_names(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def locate(name: str | Path, folder: Path) -> Path:
    """A file of the user's, or else a bundled one: `ied`, `ied.toml` and `configs/ied.toml` all work anywhere."""
    path = Path(name)
    if path.exists() and not path.is_dir():
        return path
    bundled = folder / f"{path.name.removesuffix('.toml')}.toml"
    if bundled.is_file() and path.parent in (Path(), Path("configs"), Path("configs/scenarios")):
        return bundled
    raise InputError(f"{name}: no such file; give a path, or a bundled name: {', '.join(bundled_names(folder))}")


def _read_toml(data: bytes, path: object) -> dict[str, Any]:
    text = re.sub("\r+\n?", "\n", data.decode(unicode_encoding(data) or "utf-8", errors="replace"))
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub(f"{_STRING_OR_COMMENT}|({_ODD_SPACE})|({_INVISIBLE})", _as_typed, text)
    code = re.sub(_STRING_OR_COMMENT, lambda m: "\ufffd" * _undecoded(m[0]), text)
    depth = 0
    for number, line in enumerate(code.split("\n"), 1):
        if "\ufffd" in line:
            raise InputError(f"{path}: line {number} is not UTF-8 text; save the file as UTF-8")
        if odd := re.search(r"[^\x00-\x7f]", line):
            name = unicodedata.name(odd[0], f"U+{ord(odd[0]):04X}").lower()
            raise InputError(
                f"{path}: line {number} has a {name}, as text from a PDF may; type the line in plain ASCII"
            )
        for mark in re.findall(r"[\[\]{}]", line):
            depth += 1 if mark in "[{" else -1
            if depth > MAX_NESTING:
                raise InputError(f"{path}: line {number} is nested more than {MAX_NESTING} deep; flatten it")
        if re.search(rf"\.(?:[\w \t-]*+\.){{{MAX_NESTING}}}", line):
            raise InputError(f"{path}: the key on line {number} is nested more than {MAX_NESTING} deep; flatten it")
        if decimal := re.search(r"\bapp_id\s*=\s*([1-7]\d{3})\b", line):
            warnings.warn(
                f"{path}: line {number}: app_id = {decimal[1]} is decimal, which is {int(decimal[1]):#06x}; Wireshark "
                f"and SCL show APPIDs in hex, so you may mean 0x{decimal[1]}",
                stacklevel=2,
            )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}; correct that line") from None


def _as_typed(found: re.Match[str]) -> str:
    """Pasting brings spaces that only look like spaces. Within quotes they may be meant."""
    return " " if found[1] else "" if found[2] else found[0]


def _undecoded(string_or_comment: str) -> bool:
    """A legacy code page does no harm in a comment, but would silently change a name."""
    return "\ufffd" in string_or_comment and not string_or_comment.startswith("#")


def validate(model: type[_Table], data: Any, source: object, context: Any = None) -> _Table:
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        problems = []
        for item in error.errors()[:3]:
            where = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in item["loc"])
            message = item["msg"].removeprefix("Value error, ").replace("Input should", "should")
            if item["type"] == "missing":
                message = "missing; add it"
            elif item["type"] != "value_error" and not isinstance(item["input"], dict | list):
                message += f", not {item['input']!r}"
            problems.append(f"{where.lstrip('.')}: {message}" if where else message)
        raise InputError(f"{source}: {'; '.join(problems)}") from None


def parse(model: type[_Table], data: bytes, source: object) -> _Table:
    return validate(model, _read_toml(data, source), source)


def load(model: type[_Table], path: Path, context: Any = None) -> _Table:
    data = _read_toml(read_limited(path, MAX_BYTES, "a TOML file"), path)
    document = validate(model, data, path, context)
    if not data:
        warnings.warn(f"{path} sets nothing, so every default applies; check that it was saved", stacklevel=2)
    return document
