"""A paper's printed claims beside the computed values."""

from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

from hivstoch.analysis.stability.sensitivity.indices import R0Function
from hivstoch.errors import InputError


def check_claims(
    claims: Mapping[str, Any], facts: Mapping[str, Any], r0_of: Mapping[str, R0Function]
) -> list[dict[str, Any]]:
    """Return a row for each claim in [printed], with the computed value and whether they agree."""
    rows = []
    if "r0" in claims:
        rows.append(("r0", claims["r0"], facts["r0"], _agrees("r0", claims["r0"], facts["r0"])))
    if "endemic" in claims and facts.get("endemic_sought", True):
        exists = bool(facts["endemic"])
        rows.append(("endemic", claims["endemic"], exists, claims["endemic"] == exists))
    for key, printed in claims.get("sensitivity", {}).items():
        claim, index = f"sensitivity.{key}", facts["sensitivity"][key]
        rows.append((claim, printed, index, _agrees(claim, printed, index)))
    for key, (low, high) in claims.get("threshold", {}).items():
        within = r0_of[key].crossing(low, high)
        value = facts["thresholds"][key] if within is None else within
        agrees = value is not None and min(low, high) <= value <= max(low, high)
        rows.append((f"threshold.{key}", [low, high], value, agrees))
    return [dict(zip(("claim", "printed", "computed", "agrees"), row, strict=True)) for row in rows]


def _agrees(claim: str, printed: float | str, computed: float | None) -> bool:
    """Whether `computed` has the printed sign, or rounds to the printed digits."""
    text = str(printed).strip().replace("−", "-")
    if text in ("+", "-"):
        return computed is not None and (computed > 0 if text == "+" else computed < 0)
    try:
        number = Decimal(text)
    except InvalidOperation:
        number = Decimal("nan")
    last = number.as_tuple().exponent
    if not isinstance(last, int) or abs(last) > 308:
        raise InputError(f'[printed] {claim} should be a number, "+" or "-", not {text[:40]!r}.')
    if computed is None:
        return False
    return abs(computed - float(number)) <= 0.5 * 10.0**last + 1e-12 * abs(computed)
