"""A sample of an endless stream."""

from datetime import timedelta
from typing import Any

from . import _native
from ._arguments import flag, integer, refusal, text
from ._errors import SamplingError
from ._pickles import check_version, versioned
from ._result import Result
from ._sources import in_memory, pieces_of


def _span(name: str, value: int | timedelta) -> int | timedelta:
    if not isinstance(value, timedelta):
        return integer(name, value, least=0)
    if value <= timedelta(0):
        raise refusal(name, value, "positive")
    return value


class StreamSampler:
    """An exact uniform sample of a stream or of its recent past, in bounded memory.

    With no window it samples every row so far. Threads can share it. A pickle of it carries on
    exactly as it would have.

    Args:
        size: How many rows the sample has.
        last_rows: Sample only this many of the latest rows.
        time: The column of times, which must never go backwards.
        width: With `time`, sample the rows that are less than this much older than the newest.
            It is a timedelta for dates and timestamps, and an integer for integers.
        max_step: With `time`, refuse a batch that would move the clock on by more than this.
        with_replacement: Make the draws independent, so that rows can repeat.
        seed: Give the same samples for the same batches.
    """

    def __init__(
        self,
        size: int,
        *,
        last_rows: int | None = None,
        time: str | None = None,
        width: timedelta | int | None = None,
        max_step: timedelta | int | None = None,
        with_replacement: bool = False,
        seed: int | None = None,
    ) -> None:
        window = None
        if time is not None and width is not None and last_rows is None:
            step = None if max_step is None else _span("max_step", max_step)
            if step is not None and isinstance(step, timedelta) != isinstance(width, timedelta):
                raise refusal("max_step", step, "of the same type as width")
            window = text("time", time), _span("width", width), step
        elif any(option is not None for option in (time, width, max_step)):
            raise SamplingError("a window is either last_rows, or both time and width")
        self._options: dict[str, Any] = {
            "size": integer("size", size, least=0),
            "last_rows": None if last_rows is None else integer("last_rows", last_rows, least=0),
            "window": window,
            "with_replacement": flag("with_replacement", with_replacement),
            "seed": None if seed is None else integer("seed", seed) % 2**64,
        }
        self._sampler = _native.Sampler(**self._options)

    def __getstate__(self) -> dict[str, Any]:
        columns, snapshot = self._sampler.save()
        return versioned(options=self._options, columns=columns.to_bytes(), snapshot=snapshot)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        self._options = state["options"]
        self._sampler = _native.Sampler(**self._options)
        self._sampler.load(_native.Rows.from_bytes(state["columns"]), state["snapshot"])

    def push(self, batch: Any) -> None:
        """Takes the next rows: a frame, or anything with `__arrow_c_stream__`.

        Each batch must have the first one's columns. One that is refused changes nothing.
        """
        held = in_memory(batch)
        if held is None and not hasattr(batch, "__arrow_c_stream__"):
            raise refusal("the batch", batch, "a data frame, or an object with __arrow_c_stream__")
        self._sampler.push(_native.Rows.of(pieces_of(batch)) if held is None else held)

    def sample(self) -> Result:
        """The current sample, in random order. It has no columns before the first push."""
        return Result(self._sampler.sample())

    def reset_clock(self) -> None:
        """Recovers from a wrong time: empties the window, whose clock starts at the next row."""
        self._sampler.reset_clock()
