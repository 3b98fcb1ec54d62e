"""Results as text and as notebook HTML."""

from __future__ import annotations

import math
from collections.abc import Mapping
from html import escape


def number(value: float) -> str:
    if not math.isfinite(value):
        return str(value)
    return f"{value:,.2f}".removesuffix(".00") if abs(value) >= 1e4 else f"{value + 0:,.6g}"


def percent(share: float) -> str:
    if abs(share) < 1e-6:  # What is left at this size is the solver's tolerance.
        return "0%"
    return f"{100 * share:.3g}%" if abs(share) < 9.99 else f"{share:,.0%}".replace("inf%", "inf")


class Summary:
    """Gives a result a readable repr, in a terminal and in a notebook, from its `_facts`."""

    def _facts(self) -> Mapping[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{aligned(self._facts())}"

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'
        rows = "".join(
            f"<tr>{cell.format('th', escape(name))}{cell.format('td', escape(text))}</tr>"
            for name, text in self._facts().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


def aligned(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts), default=0)
    return "\n".join(f"  {name:<{width}}  {text}" for name, text in facts.items())


def decision_facts(decision: Mapping[str, float], prefix: str = "") -> dict[str, str]:
    """A large decision in short: its zeros are counted, and so is what would not fit a screen."""
    kept = {name: value for name, value in decision.items() if value or len(decision) <= 12}
    shown = list(kept.items())[:30]
    counts = {"more": len(kept) - len(shown), "at 0": len(decision) - len(kept)}
    rest = ", and ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    return {prefix + name: number(value) for name, value in shown} | ({"...": rest} if rest else {})
