"""What `scengen solve` and `scengen evaluate` print."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.display import aligned, decision_facts, number, percent

if TYPE_CHECKING:
    from ..algorithms.solution import Solution
    from ..evaluation.certify import Certificate
    from ..evaluation.evaluate import Evaluation
    from ..scenarios import ScenarioSet
    from .trees import PlanValues

Sections = dict[str, dict[str, str]]

_MOST_SHOWN = 30


@dataclass(frozen=True)
class Evaluated:
    """A decision on a table whose rows have these weights."""

    evaluation: Evaluation
    weights: np.ndarray

    def sections(self) -> Sections:
        evaluation = self.evaluation
        facts = evaluation._facts(lambda label: f"row {row_number(label)}")
        sections = {f"On all {len(evaluation.values):,} rows": facts}
        return sections | ({} if evaluation.report is None else {"Report": self._report_facts()})

    def keys(self) -> dict[str, Any]:
        evaluation = self.evaluation
        keys = {
            "rows": len(evaluation.values),
            "expected_on_data": evaluation.mean,
            "interval": list(evaluation.interval),
            "cvar_on_data": evaluation.cvar,
            "infeasible_rows": evaluation.infeasible_rows,
            "first_stage_cost": evaluation.first_stage_cost,
            "recourse_cost": evaluation.recourse_cost,
        }
        if evaluation.averages:
            keys["averages"] = {
                name: {
                    "mean": mean,
                    "interval": list(evaluation.average_intervals[name]),
                    "limits": list(evaluation.average_limits[name]),
                    "met": name not in evaluation.unmet,
                }
                for name, mean in evaluation.averages.items()
            }
        if evaluation.infeasible_rows:
            keys["violations"] = {
                name: {
                    "rows": int((amounts > 0).sum()),
                    "largest": float(amounts.max()),
                    "largest_at_row": row_number(amounts.idxmax()),
                    "first_stage": name in evaluation.broken_rules,
                }
                for name, amounts in evaluation.violations.items()
            }
        return keys | ({} if evaluation.report is None else {"report": self._report()})

    def _report(self) -> dict[Any, dict[str, float]]:
        """Each column, over the rows in which it has a value."""
        summary, report = {}, self.evaluation.report
        for name, column in () if report is None else report.items():
            known = column.notna().to_numpy()
            values, weights = column.to_numpy()[known], self.weights[known]
            summary[name] = {
                "mean": float(weights @ values / weights.sum()) if len(values) else math.nan,
                "min": float(column.min()),
                "max": float(column.max()),
                "nonzero_rows": int(np.count_nonzero(values)),
                "rows": len(values),
            }
        return summary

    def _report_facts(self) -> dict[str, str]:
        def worded(of: Mapping[str, float]) -> str:
            if not of["rows"]:
                return "no value"
            if of["min"] == of["max"]:
                return f"{number(of['min'])} in {of['rows']:,} rows"
            return (
                f"mean {number(of['mean'])}, from {number(of['min'])} to {number(of['max'])}, "
                f"not 0 in {of['nonzero_rows']:,} of {of['rows']:,} rows"
            )

        summary = self._report()
        short = len(summary) <= _MOST_SHOWN
        kept = [name for name, of in summary.items() if short or of["nonzero_rows"]]
        counts = {"more": len(kept[_MOST_SHOWN:]), "never other than 0": len(summary) - len(kept)}
        rest = ", and ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        facts = {name: worded(summary[name]) for name in kept[:_MOST_SHOWN]}
        return facts | ({"...": rest} if rest else {})


@dataclass(frozen=True)
class Answer:
    """Where the decision was not `evaluated`, `known_mean` is its mean on the rows, or NaN."""

    scenarios: ScenarioSet
    method: str | None  # None if the rows were the scenarios.
    solution: Solution
    rows: int
    certificate: Certificate | None
    known_mean: float
    evaluated: Evaluated | None = None
    plan: PlanValues | None = None

    def sections(self) -> Sections:
        solution, count = self.solution, len(self.scenarios)
        solved = {
            "objective": solution._worded_objective(),
            "bound": f"{number(solution.bound)} (gap {percent(solution.gap)})",
            "status": solution.status,
        }
        if solution.history is not None:
            solved["iterations"] = str(len(solution.history) - 1)
        source = f"from {self.method}" if self.method else "(the rows)"
        source = source if solution.later_decisions is None else "(the paths of a tree)"
        sections = {
            "Decision": decision_facts(solution.decision),
            f"On {count:,} scenario{'s' * (count > 1)} {source}": solved,
        }
        sections |= self.evaluated.sections() if self.evaluated else {}
        if self.plan is not None:
            from .trees import TITLE

            sections[TITLE] = self.plan.facts()
        if self.certificate is not None:
            sections["Optimality gap"] = self.certificate._gap_facts()
        return sections

    def keys(self) -> dict[str, Any]:
        solution = self.solution
        keys = {
            "objective": solution.objective,
            "bound": solution.bound,
            "gap": solution.gap,
            "status": solution.status,
            "estimated_from": solution.estimated_from,
            "decision": solution.decision,
            "scenarios": len(self.scenarios),
            "method": self.method,
            "rows": self.rows,
            "expected_on_data": self.known_mean,
            "interval": [None, None],
            "cvar_on_data": None,
            "infeasible_rows": None if math.isnan(self.known_mean) else 0,
            "first_stage_cost": None,
            "recourse_cost": None,
        }
        keys |= self.evaluated.keys() if self.evaluated else {}
        keys |= self.plan.keys() if self.plan else {}
        if solution.history is not None:
            keys["iterations"] = len(solution.history) - 1
        if self.certificate is not None:
            names = ("target", "met", "gap", "gap_bound", "confidence", "held_out_rows")
            keys["certificate"] = {name: getattr(self.certificate, name) for name in names}
        return keys


def row_number(label: Any) -> Any:
    """A file's rows are counted from 1."""
    return int(label) + 1 if isinstance(label, Integral) else str(label)


def as_text(sections: Sections) -> str:
    return "".join(f"{title}\n{aligned(facts)}\n" for title, facts in sections.items())


def as_json(keys: dict[str, Any]) -> str:
    return json.dumps(_finite(keys), indent=2) + "\n"


def _finite(value: Any) -> Any:
    """JSON has no infinity, so null stands for it."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
