"""All that the window remembers between launches, in one JSON file a topic. A damaged file counts as an empty one."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from srop_core.errors import InputError
from srop_core.io.atomic import write_whole
from srop_core.io.installation import user_folder

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

FORMAT = 1
log = logging.getLogger("srop")
T = TypeVar("T")
Choices = TypeVar("Choices", bound="DataclassInstance")


def own_folder(name: str = "") -> Path:
    """A folder in the user's, made if need be."""
    folder = user_folder() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made ({error.strerror}): set SROP_HOME to a writable folder.") from None
    return folder


def load(topic: str = "preferences") -> dict[str, object]:
    """What was saved under this topic; nothing if that is missing or damaged."""
    try:
        stored = json.loads((user_folder() / f"{topic}.json").read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, RecursionError) as error:
        log.warning("%s.json was passed over: %s", topic, error)
        return {}
    return stored if isinstance(stored, dict) else {}


def save(values: Mapping[str, object], topic: str = "preferences") -> None:
    """They are a convenience, so a failure is only logged."""
    try:
        write_whole(own_folder() / f"{topic}.json", json.dumps({"format": FORMAT, **values}, indent=1).encode())
    except InputError as error:
        log.warning("%s.json was not saved: %s", topic, error)


def remembered() -> dict[str, object]:
    """What the file dialogs last used."""
    return load("files")


def remember(**values: object) -> None:
    """Add to what the file dialogs last used."""
    save(remembered() | values, "files")


def recalled(usual: Choices, topic: str) -> Choices:
    """A dataclass with each field that was saved with the right type."""
    stored = load(topic)
    return replace(usual, **{key: typed(stored, key, value) for key, value in vars(usual).items()})


def listed(stored: Mapping[str, object], key: str, kind: type[T]) -> list[T]:
    """The items of a stored list that are of this kind."""
    values = stored.get(key)
    return [value for value in values if isinstance(value, kind)] if isinstance(values, list) else []


def typed(stored: Mapping[str, object], key: str, default: T) -> T:
    """A stored value, if it has the type of the default."""
    value = stored.get(key)
    return value if isinstance(value, type(default)) else default
