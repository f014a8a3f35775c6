"""A frontier's rows and columns on a task with an envelope."""

from collections.abc import Callable, Iterable, Sequence

from ett_gym import scoring
from ett_gym._objectives import Row
from ett_gym._support import Column, Estimate
from ett_gym.evaluation import _plots
from ett_gym.evaluation._ranking import FORCED, fewer_episodes
from ett_gym.scoring import Evaluation, shown_peak

_RUNS_AWAY = 1e3
"""A peak ratio from which a point counts as diverged, even if no episode saturated."""


def _of_a_shield(result: Evaluation) -> dict[str, object]:
    return {"shield_share": result.shield_share, "episodes": result.episodes}


def row_of(result: Evaluation) -> dict[str, object]:
    # The confidence band holds at all steps at once, so its highest ends enclose the highest ratio.
    low, high = (
        max(float((getattr(part, end) / part.envelope)[1:].max()) for part in result.parts)
        for end in ("band_low", "band_high")
    )
    settled = result.settled
    return {
        "transmission_fraction": result.transmission_fraction,
        "control_cost": result.control_cost,
        "peak_ratio": Estimate(result.peak_ratio, low, high),
        "verdict": result.verdict,
        "diverged": bool(result.diverged_episodes or result.peak_ratio > _RUNS_AWAY),
        "settled_fraction": settled and settled.transmission_fraction,
        "settled_control_cost": settled and settled.control_cost,
        "settled_ratio": settled and settled.ratio,
    } | ({} if result.shield_share is None else _of_a_shield(result))


def has_settled_scores(rows: Iterable[Row]) -> bool:
    """Whether most rows have them. The rest have not settled within the run."""
    have = [row.get("settled_fraction") is not None for row in rows]
    return 2 * sum(have) > len(have)


def columns_and_notes(
    rows: Sequence[Row], settled: bool, episodes: int, _: object
) -> tuple[list[Column], list[str]]:
    def cells(shown: Callable[[Row], str]) -> list[str]:
        return [shown(row) for row in rows]

    def of_the_stretch(shown: Callable[[Row], str], otherwise: str = "") -> list[str]:
        return [otherwise if row[sent_key] is None else shown(row) for row in rows]

    def cost(row: Row) -> str:
        return "diverged" if row["diverged"] else row[cost_key].shown_at_any_size()

    sent_key, cost_key, _ = _plots.FRONTIER_KEYS[settled]
    headings = _plots.FRONTIER_HEADINGS[settled]
    columns = [
        Column(headings[0], of_the_stretch(lambda row: row[sent_key].shown(4))),
        Column(headings[1], of_the_stretch(cost, "not settled")),
        Column("peak", cells(lambda row: shown_peak(row["peak_ratio"]))),
        Column("verdict", cells(lambda row: row["verdict"]), False),
    ]
    notes = [
        "Peak: the largest E‖x‖² / envelope. The peak and the verdict are the whole run's.",
        "Intervals and simulated verdicts are at 95%.",
    ]
    if settled:
        ratios = of_the_stretch(lambda row: shown_peak(row["settled_ratio"]))
        columns.insert(2, Column(scoring.SETTLED_RATIO, ratios))
        means = f"The cost xᵀQx + uᵀRu and {scoring.SETTLED_RATIO} are means over those steps."
        notes = [scoring.SETTLED, means, *notes]
        if any(row[sent_key] is None for row in rows):
            notes.append("A point that has not settled needs more steps, and is not drawn.")
    else:
        notes.insert(
            0, "Control cost: the mean of xᵀQx + uᵀRu per step, the start's decay included."
        )
        if not has_settled_scores(rows):
            notes.append("The run is too short for settled scores. More steps would give them.")
    shielded = [row for row in rows if "shield_share" in row]
    if shielded:
        shares = cells(lambda r: f"{r['shield_share']:.1%}" if "shield_share" in r else "")
        columns.insert(-1, Column("forced", shares, part=1))
        notes.append(FORCED)
        notes += fewer_episodes({r["policy"]: r["episodes"] for r in shielded}, episodes)
    return columns, notes
