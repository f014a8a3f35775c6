"""The reasons for a verdict. Code reads their codes, and the prose is made from those."""

import enum
from collections.abc import Iterable
from typing import NamedTuple

from ett_gym.moments import ILL_CONDITIONED
from ett_gym.policies import IGNORES_GAINS


class Code(enum.Enum):
    """Each value is its sentence, with places for the finding's numbers."""

    ANALYSIS = "{}"
    INFEASIBLE = "no policy can meet the objective: {}"
    UNDER = (
        "the confidence band stays under the envelope up to k = {}, reaching {:.4g} of the "
        "envelope at k = {}"
    )
    ABOVE = "at k = {} the second moment is at least {} times the envelope"
    WIDE_BAND = (
        "the confidence band reaches {} of the envelope at k = {}; more episodes would narrow it"
    )
    FEW_EPISODES = "a verdict needs at least {} episodes"
    TOO_SLOW = (
        "the problem is too slow for the cap of {:,} steps. It needs {:,}, which you can give as "
        "`steps`"
    )
    SHORT_RUN = "the run is too short for its verdict to cover later steps: that needs {:,} steps"
    ONLY_THE_START = (
        "the proof covers all steps, but the scores only the first {:,}, where the problem needs "
        "{:,} to show its long run"
    )
    DIVERGED = "{} of {} episodes diverged"
    HEAVY_TAIL = (
        "the policy stays silent at large errors, which looks like infinite variance (a tail of "
        "index {:.2g}), so no upper confidence limit holds"
    )
    ILL_CONDITIONED = ILL_CONDITIONED
    TOO_LOSSY = (
        "‖x‖² has infinite variance whatever is sent (ρ(A)² × loss rate = {:.4g} ≥ 1), so no upper "
        "confidence limit holds"
    )
    NO_LIMIT = (
        "the second moment has no limit even if every step transmits (it grows by a factor of "
        "{:.4g} a step), so no upper confidence limit holds"
    )
    DISAGREEMENT = "at k = {} the conditional estimate and the plain mean disagree beyond chance"
    AGAINST_PROOF = "this contradicts the policy's proof"
    TRACE_OUTAGES = (
        "the trace's worst outages are too rare for this many episodes, and weigh too much to "
        "leave out (three episodes for each outcome would cover them)"
    )
    NO_RECOVERY = (
        "the policy does not come back from a long outage or a large kick, or neglects a loop then"
    )
    DRIFT = "the policy can drift into large errors at which it gets no packet through"
    RARE_EPISODES = "such rare episodes seem to add {:.2g} times the envelope to the second moment"
    NOT_SPLIT = (
        "the splitting test was left out, as the policy's memory cannot be copied by episode: keep "
        "it in `state`, as NumPy arrays with one axis over the episodes"
    )
    CALIBRATE = (
        "ett_gym.calibrate(policy, problem), or calibrated:NAME in a command, moves a policy to "
        "just under the envelope"
    )
    IGNORES_GAINS = IGNORES_GAINS
    NO_PROOF = "the shield has no proof here: {}"
    ABOVE_BY_CHANCE = "the peak is an estimate, and lies above 1 only by its sampling error"
    GUARD = (
        "the safety fallback (guard) alone causes {:.0%} of the sends, so this score is in part a "
        "threshold's and not the policy's own"
    )

    EXACT_ON_THE_TRUTH = "this is by the exact moments of the design on the truth, {}"
    SIMULATED_ON_THE_TRUTH = "this rests on a simulation of the truth, {}, and on no proof"
    SAMPLED_ON_THE_TRUTH = (
        "this rests on the plain mean of a simulation of the truth, {}, and on no exact moments or "
        "proof"
    )
    HEAVY_STATE = (
        "the state's size looks like it has infinite variance (a tail of index {:.2g}), so no "
        "upper confidence limit holds"
    )

    BOUNDED = "the run has settled, and no test found an error that the policy lets grow"
    EXACT_COST = "a schedule's cost follows from its exact moments"
    EXACTLY_INFINITE = "by this schedule's exact moments, the cost grows without limit"
    NO_FINITE_COST = "no policy has a finite cost: {}"
    NO_BASE_COST = (
        "not even always transmitting is known to have a finite cost, so no upper confidence limit "
        "holds"
    )
    UNSETTLED = (
        "the run of {:,} steps has not forgotten its start. It needs {:,} or more, which you can "
        "give as `steps`"
    )
    GIVES_UP = (
        "from a huge error the policy sent nothing for {:,} steps, and the error did not shrink. "
        "However rare such errors are, they make the long-run cost infinite"
    )
    COMES_BACK_TOO_SELDOM = (
        "from a huge error the policy gets packets through too seldom: the mean square then grows "
        "by a factor of {:.4g} a step. However rare such errors are, they make the long-run cost "
        "infinite"
    )
    COMES_BACK_SLOWLY = "from a huge error the policy comes back too slowly to show a finite cost"
    INFINITE_VARIANCE = (
        "the policy stays silent at large errors for so long that its cost has an infinite "
        "variance. A sample then usually falls short, and no upper confidence limit holds"
    )
    RARE_COSTS = "such rare episodes seem to add {:.2g} times the cost that was measured"
    IN_LOOP = "in loop {}, {}"
    ADD_A_GUARD = (
        "ett_gym.calibrate(policy, problem), or calibrated:NAME in a command, adds a fallback that "
        "sends at large errors"
    )
    NOT_SETTLED = "it has no settled scores, as {}. They need `steps` of about {:,} or more"
    STILL_RISING = "the settled scores are still rising: E‖x‖²/B tends to {:.4g}"

    def found(self, *values: object) -> "Finding":
        return Finding(self, values)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        """By name, so that a pickled result still opens after its sentence has been reworded."""
        return getattr, (type(self), self.name)

    @classmethod
    def _missing_(cls, value: object) -> "Code | None":
        names = (name for start, name in _UP_TO_0_5.items() if str(value).startswith(start))
        return next((cls[name] for name in names), None)


_UP_TO_0_5 = {
    "the band stays under": "UNDER",
    "the band reaches": "WIDE_BAND",
    "the problem is too slow": "TOO_SLOW",
    "the run is too short": "SHORT_RUN",
    "the policy stays silent": "HEAVY_TAIL",
    "‖x‖² has infinite variance": "TOO_LOSSY",
    "the second moment has no limit": "NO_LIMIT",
    "such rare episodes": "RARE_EPISODES",
    "the policy decides the same": "IGNORES_GAINS",
    "the guard alone": "GUARD",
}
"""Those releases pickled a code as its sentence. These are the openings of the reworded ones."""


class Finding(NamedTuple):
    code: Code
    values: tuple[object, ...]


CAVEATS = (
    *(Code.SHORT_RUN, Code.NOT_SPLIT, Code.CALIBRATE, Code.GUARD, Code.IGNORES_GAINS),
    *(Code.NO_PROOF, Code.ABOVE_BY_CHANCE, Code.ONLY_THE_START),
    *(Code.ADD_A_GUARD, Code.NOT_SETTLED, Code.STILL_RISING),
)
"""What a table points out even where the verdict is plain."""


def prose(findings: Iterable[Finding]) -> str:
    return "; ".join(code.value.format(*values) for code, values in findings)
