"""What the window remembers from one launch to the next. A damaged file counts as an empty one."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

from srop_core.errors import InputError
from srop_core.io.atomic import atomic_path
from srop_core.io.installation import user_folder
from srop_gui.setups import own_folder
from srop_gui.widgets.messages import log

FILE_NAME = "preferences.json"
PREFERENCES_FORMAT = 1
MOST_BYTES = 2_000_000
T = TypeVar("T")


def load() -> dict[str, Any]:
    try:
        with (user_folder() / FILE_NAME).open("rb") as file:
            stored = json.loads(file.read(MOST_BYTES))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, RecursionError) as error:
        log.warning("The preferences were passed over: %s", error)
        return {}
    return stored if isinstance(stored, dict) else {}


def save(values: Mapping[str, Any]) -> None:
    try:
        with atomic_path(own_folder() / FILE_NAME) as draft:
            draft.write_text(json.dumps({**values, "format": PREFERENCES_FORMAT}, indent=1), encoding="utf-8")
    except InputError as error:
        log.warning("The preferences were not saved: %s", error)


def listed(stored: Mapping[str, Any], key: str, kind: type) -> list[Any]:
    """The items of a stored list that are of this kind."""
    values = stored.get(key)
    return [value for value in values if isinstance(value, kind)] if isinstance(values, list) else []


def typed(stored: Mapping[str, Any], key: str, default: T) -> T:
    """A stored value, if it has the type of the default."""
    value = stored.get(key)
    return value if isinstance(value, type(default)) else default
