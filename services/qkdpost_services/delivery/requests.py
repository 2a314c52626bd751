"""What an SAE asks for, from a query or a JSON body, within the stated limits."""

import json
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

from qkdpost.errors import show, suggest
from qkdpost_services.storage.site.key_ids import MAX_UUID_KEY_BYTES

KEY_SIZE, MIN_KEY_SIZE, MAX_KEY_SIZE = 256, 8, 8 * MAX_UUID_KEY_BYTES
MAX_KEYS = 1024

_NEW_KEY_FIELDS = (
    *("number", "size", "additional_slave_SAE_IDs"),
    *("extension_mandatory", "extension_optional"),
)


class Refusal(Exception):
    """`message` is the standard's own, where it has one, and `detail` says more."""

    def __init__(
        self, message: str, detail: str = "", status: HTTPStatus = HTTPStatus.BAD_REQUEST
    ) -> None:
        self.message, self.detail, self.status = message, detail, status


def fields_of(query: str, body: bytes) -> dict[str, Any]:
    """The query's and the body's together. Only `key_ID` may come twice."""
    pairs: list[tuple[str, Any]] = list(parse_qsl(query, keep_blank_values=True))
    if body.strip():
        try:
            content = json.loads(body, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError):
            content = None
        if not isinstance(content, dict):
            raise Refusal("the body shall be a JSON object")
        pairs += [pair for pair in content.items() if pair[1] is not None]
    ids = [value for name, value in pairs if name == "key_ID"]
    others = _without_repeats([pair for pair in pairs if pair[0] != "key_ID"])
    return others | ({"key_ID": ids} if ids else {})


def new_keys(fields: Mapping[str, Any]) -> tuple[int, int]:
    """How many, and of how many bits."""
    for name in fields.keys() - _NEW_KEY_FIELDS:  # a slip must not get a key of another size
        raise Refusal(f"{show(name)} is no parameter; {suggest(name, _NEW_KEY_FIELDS)}")
    if fields.get("extension_mandatory"):
        raise Refusal("not all extension_mandatory parameters are supported")
    if fields.get("additional_slave_SAE_IDs"):
        raise Refusal("additional_slave_SAE_IDs shall be empty: max_SAE_ID_count is 0")
    number, size = _whole(fields, "number", 1), _whole(fields, "size", KEY_SIZE)
    if not 1 <= number <= MAX_KEYS:
        raise Refusal(f"number shall be from 1 to max_key_per_request, {MAX_KEYS}")
    if size % 8:
        raise Refusal("size shall be a multiple of 8")
    if not MIN_KEY_SIZE <= size <= MAX_KEY_SIZE:
        raise Refusal(
            f"size shall be from min_key_size, {MIN_KEY_SIZE}, to max_key_size, {MAX_KEY_SIZE}"
        )
    return number, size


def key_ids(fields: Mapping[str, Any]) -> list[str]:
    listed = fields.get("key_IDs", [])
    if not (isinstance(listed, list) and all(isinstance(each, dict) for each in listed)):
        listed = [{}]
    ids = [*fields.get("key_ID", ()), *(each.get("key_ID") for each in listed)]
    if not (ids and all(isinstance(each, str) for each in ids)):
        raise Refusal('name the keys, as ?key_ID=… or as {"key_IDs": [{"key_ID": "…"}]}')
    if len(ids) > MAX_KEYS:
        raise Refusal(f"key_IDs shall be no more than max_key_per_request, {MAX_KEYS}")
    return ids


def _whole(fields: Mapping[str, Any], name: str, default: int) -> int:
    value = fields.get(name, default)
    with suppress(ValueError, OverflowError):
        if type(value) in (int, str) or (type(value) is float and value == int(value)):
            return int(value)
    raise Refusal(f"{name} shall be a whole number, not {show(value)}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise Refusal("no parameter shall be given twice")
    return fields
