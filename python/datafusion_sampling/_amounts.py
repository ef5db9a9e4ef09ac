"""How much a sample takes and how a split divides, as SQL."""

from collections.abc import Mapping, Sequence
from typing import Any

from . import _by_stratum, _values
from ._arguments import integer, literal, number, refusal, text
from ._errors import SamplingError
from ._request import Request

MAX_FOLDS = 1_000_000


def chosen(**amounts: Any) -> tuple[str, Any]:
    """The one option that says how much to sample, and its value."""
    given = [option for option, amount in amounts.items() if amount is not None]
    if not given:
        raise SamplingError(
            "give a size or a fraction, such as 100 or fraction=0.1, or else a total or a budget"
        )
    if len(given) > 1:
        raise SamplingError(
            f"{given[0]} and {given[1]} are both given, but give only one: a size or a fraction,"
            " or else a total or a budget"
        )
    option, amount = given[0], amounts[given[0]]
    if option in ("size", "total") and isinstance(amount, float):
        raise refusal(option, amount, f"an integer. For a share of the rows, use fraction={amount}")
    return option, amount


def of_sample(request: Request, option: str, amount: Any, strata: Sequence[str]) -> str:
    """It may prepare the request, so every other option must have named its columns."""

    def constant(name: str, value: object) -> str:
        return str(integer(name, value)) if option in ("size", "total") else number(name, value)

    if _values.is_array(amount) and getattr(amount, "ndim", 1) != 0:
        advice = "a number. For a Series by stratum, give its to_dict()"
        raise refusal(option, amount, "an integer" if option == "total" else advice)
    if option == "total" or not isinstance(amount, str | Mapping):
        return constant(option, amount)
    if not strata:
        kind = "an integer" if option == "size" else "a number"
        raise refusal(option, amount, f"{kind}. A column's name or a dict needs strata")
    if isinstance(amount, str):
        return request.references(option, amount)[0]
    if not amount:
        raise refusal(option, amount, "a dict with a key for each stratum")
    amounts = {key: constant(f"the {option} of {key!r}", own) for key, own in amount.items()}
    return _by_stratum.expression(option, amounts, strata, request.types_of)


def _shares(parts: Mapping[str, Any]) -> list[str]:
    shares = [number(f"the share of {name!r}", share) for name, share in parts.items()]
    for name, share in parts.items():
        if share > 1 and hasattr(share, "__index__"):
            expected = "from 0 to 1. For counts, give None for the one part that takes the rest"
            raise refusal(f"the share of {name!r}", share, expected)
    return shares


def _counts(parts: Mapping[str, Any]) -> list[str]:
    return [
        "NULL" if count is None else str(integer(f"the count of {name!r}", count, least=0))
        for name, count in parts.items()
    ]


def of_split(parts: Any) -> tuple[Sequence[Any], str]:
    """The names of the parts, and the parts in SQL."""
    if isinstance(parts, Mapping) and parts:
        names = [text("a part's name", name) for name in parts]
        match [name for name in names if parts[name] is None]:
            case []:
                amounts = _shares(parts)
            case [_]:
                amounts = _counts(parts)
            case [one, other, *_]:
                raise SamplingError(
                    f"the parts {one!r} and {other!r} are both None, but only one can take the rest"
                )
        fields = (f"{literal(name)}, {sql}" for name, sql in zip(names, amounts, strict=True))
        return names, f"named_struct({', '.join(fields)})"
    if hasattr(parts, "__index__"):
        folds = integer("parts", parts)
        if not 1 <= folds <= MAX_FOLDS:
            raise refusal("parts", parts, f"shares, or a number of folds from 1 to {MAX_FOLDS:,}")
        return range(1, folds + 1), str(folds)
    raise refusal(
        "parts",
        parts,
        "shares such as {'train': 0.8, 'test': 0.2}, counts such as {'train': None, 'test': 100},"
        " or a number of folds",
    )
