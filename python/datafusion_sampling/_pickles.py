"""The version that each pickle carries, so that later releases can open it."""

from typing import Any

from ._errors import SamplingError

VERSION = 1


def versioned(**state: Any) -> dict[str, Any]:
    return {"version": VERSION, **state}


def check_version(state: dict[str, Any]) -> None:
    if state.get("version", 0) > VERSION:
        raise SamplingError(
            f"the pickle has version {state['version']}, but this release reads up to {VERSION}."
            " Upgrade datafusion-sampling"
        )
