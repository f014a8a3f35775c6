"""The end of the link that measures, and decides when to send."""

from __future__ import annotations

import os
import pickle
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ett_gym import presets
from ett_gym._agents import models
from ett_gym._support import Array, checks
from ett_gym.loop._clock import Clock
from ett_gym.loop._envelope import Envelope, squared_norm
from ett_gym.loop._history import SIZE
from ett_gym.loop._mirror import Mirror
from ett_gym.loop._mismatch import mismatch_radius
from ett_gym.loop._model_check import ModelCheck
from ett_gym.loop._packet import OrderError, Packet, checked_vector, require_a_recent_pickle
from ett_gym.loop._plant import predicted
from ett_gym.loop._receipt import Receipt, checked_receipt
from ett_gym.loop._set_point import SetPoint
from ett_gym.policies import (
    NoProofWarning,
    PolicyLike,
    PolicyState,
    Shielded,
    aimed_for,
    as_policy,
    for_a_rig,
    require_one_loop,
    shields_in,
    warn_of_another_start,
)
from ett_gym.problem import CostProblem, Loop, any_loop, require_order
from ett_gym.simulation import checked_actions

_STEPS_FOR_A_RECEIPT = 8
"""After so many since the first acknowledgement, the program is taken to send no receipts."""
_FOR_A_MISSING_SAMPLE = "If the sample is missing or bad, call step(None), which predicts it"


def named_policy(policy: PolicyLike | str | os.PathLike[str], problem: Loop) -> PolicyLike:
    if not isinstance(policy, str | os.PathLike):
        return policy
    from ett_gym.evaluation import resolved_policy  # Only now, as a rig need not load all of that.

    return resolved_policy("(policy, problem)", policy, problem)


def _sends(actions: ArrayLike) -> bool:
    """A valid action does not start numba's compiler, which takes 50 MB and delays a first step."""
    array = np.asarray(actions)
    is_valid = array.shape == (1,) and array.dtype.kind in "biu" and array.item() in (0, 1)
    return bool(array.item() if is_valid else checked_actions(array, 1)[0])


class Transmitter:
    """Turns raw measurements into the policy's observation, and its decisions into packets.

    It follows the controller's estimate, which the policy needs in order to see the error. After
    each ``step``, call ``acknowledge``. That is enough on a link that never loses an
    acknowledgement. On any other, also pass each ``Controller.receipt`` that gets through to
    ``synchronise``. No verdict covers such a link. A call that raises leaves everything as it was.

    Parameters
    ----------
    problem : Problem, CostProblem, preset name or path
        The plant, its controller, the link and the objective. A preset is named as in ``"scalar"``.
    policy : object with ``predict``, function, or name
        Anything that ``evaluate`` takes. Its memory is kept here.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Attributes
    ----------
    k : int or None
        The last step. None before ``reset``. After a restart, a receipt sets it to the
        controller's.
    observation : ndarray or None
        What the policy was last shown. It is the environment's observation, about the set point.
    estimate : ndarray
        After ``acknowledge``, what it takes the controller's x̂⁺ to be at k + ``delay``. Only a
        receipt can change it.
    """

    _estimate: Array
    _x: Array
    """What a packet sent at this step makes that estimate."""
    _last_late = -1
    """The step of the newest packet that has been counted as late."""
    _last_checked = -1
    """Receipts have accounted for every acknowledged packet up to this step."""
    _has_warned_of_a_set_point = False

    def __init__(
        self,
        problem: presets.ProblemLike,
        policy: PolicyLike | str | os.PathLike[str],
        *,
        normalize: models.Statistics = None,
    ) -> None:
        require_order("Transmitter(problem, policy)", problem, policy)
        self.problem: Loop = (problem := any_loop(problem))
        self._policy = as_policy(named_policy(policy, problem), problem, normalize)
        if shields_in(self._policy):
            require_one_loop(problem)
        if isinstance(self._policy, Shielded):
            self._policy = for_a_rig(self._policy)
        self._outputs = len(problem.sensor.output_matrix) if problem.sensor else problem.dimension
        self._needs_a_warning = problem.delay > 0
        self.k: int | None = None
        self.observation: np.ndarray | None = None

    @property
    def estimate(self) -> Array:
        """After ``acknowledge``, what it takes the controller's x̂⁺ to be at k + ``delay``."""
        return self._estimate.copy()

    @estimate.setter
    def estimate(self, value: object) -> None:
        raise AttributeError(
            "the transmitter's estimate follows the controller's, and cannot be set. Pass "
            "controller.receipt() to synchronise"
        )

    def reset(self, initial_state: ArrayLike | None = None) -> None:
        """Begin at k = 0, whose packet always arrives, with the set point 0.

        The envelope starts from this x_0. A shield is aimed at it. There is a warning if the policy
        was tuned or trained for another start, and has no shield.
        """
        problem, policy = self.problem, self._policy
        given = problem.initial_state if initial_state is None else initial_state
        start = checked_vector("initial_state", given, problem.dimension)
        self._why_no_proof: str | None
        if isinstance(problem, CostProblem):
            self._why_no_proof = "a cost problem has no envelope, and so nothing to prove"
        elif isinstance(policy, Shielded):
            begun = problem.replace(initial_state=start)
            policy = aimed_for(policy, begun)
            reason = policy.why_no_proof(begun)
            if reason:
                message = f"the shield runs, but has no proof: {reason}."
                warnings.warn(message, NoProofWarning, stacklevel=2)
            self._policy, self._why_no_proof = policy, reason
        else:
            warn_of_another_start(policy, problem, start)
            self._why_no_proof = "the policy has no shield"
        self._mirror, self._clock = Mirror(problem, start), Clock(problem.delay)
        self._first_input = self._mirror.inputs[0]
        self.k, self._estimate, self.observation = 0, self._mirror.estimates[-1], None
        self._memory: PolicyState = None
        when_used = predicted(problem, start, self._mirror.inputs[:-1])
        self._envelope = Envelope.starting(problem, start, when_used)
        self._last_late = self._last_checked = -1
        self._has_warned_of_a_set_point = False
        self._age, self._dropped, self._steps = 0, False, 0
        self._has_sent: bool | None = None
        """This step's decision, until it is acknowledged."""
        self._is_settled = True
        self._steps_at_receipt: int | None = None
        self._steps_at_first_arrival: int | None = None

    def _present_step(self) -> int:
        if self.k is None:
            raise OrderError("call reset() before the first step")
        return self.k

    def _checked_measurement(self, measurement: ArrayLike) -> Array:
        try:
            return checked_vector("the measurement", measurement, self._outputs)
        except ValueError as error:
            raise ValueError(f"{error}. {_FOR_A_MISSING_SAMPLE}") from None

    def step(self, measurement: ArrayLike | None) -> Packet | None:
        """Go on to the next k, and return the packet to send, or None for silence.

        The measurement is y_k, or x_k if there is no sensor. None says that there is no sample at
        this step: the state is then predicted, and the policy decides on that.
        """
        problem, k = self.problem, self._present_step()
        if not self._is_settled:
            raise OrderError("call acknowledge() after each step, with False if nothing was sent")
        y = None if measurement is None else self._checked_measurement(measurement)
        if self._needs_a_warning:
            self._warn_without_receipts()

        # A packet sent now is used at k + d, so x and x̂ here are those of that time.
        s, x, estimate = self._mirror.look_ahead(y)
        envelope, deviation = self._envelope.moved_on(problem), self._mirror.set_point.deviation(x)
        observation = envelope.observed(
            problem, deviation, x - estimate, self._age + 1, self._dropped
        )
        actions, memory = self._policy.predict(
            observation[None].copy(),
            state=self._memory,
            episode_start=np.array([not self._steps]),
            deterministic=True,
        )
        self._has_sent, self._is_settled = _sends(actions), False

        self._mirror.advance(y, s, self._has_sent)
        self.k, self.observation, self._memory = k + 1, observation, memory
        self._x, self._estimate, self._envelope = x, estimate, envelope
        self._steps, self._age = self._steps + 1, self._age + 1
        if self._has_sent:
            self._mirror.history.rows[-1, SIZE] = squared_norm(problem, deviation)
        if y is None:
            self._lose_the_proof("a sample was missing")
        return Packet(self.k, s.copy()) if self._has_sent else None

    def _warn_without_receipts(self) -> None:
        first = self._steps_at_first_arrival
        if first is None or self._steps < first + _STEPS_FOR_A_RECEIPT:
            return
        self._needs_a_warning = False
        radius = mismatch_radius(self.problem)
        if radius >= 1:
            warnings.warn(
                "on this problem one lost acknowledgement or one late packet does not die out: the "
                f"two ends then drift apart by a factor of {radius:.3g} at each step that sends, "
                "which can destroy the plant. Unless your link rules those out, send "
                "controller.receipt() back, and pass it to the transmitter's synchronise.",
                stacklevel=3,
            )

    def acknowledge(self, arrived: bool) -> None:
        """Say whether this step's packet is known to have got through."""
        if self.k is None or self._has_sent is None:
            raise OrderError("call acknowledge() once after each step(), and not before")
        if not isinstance(arrived, int | np.bool_ | np.integer) or arrived not in (0, 1):
            raise ValueError(f"arrived must be True or False; got {checks.shown(arrived)}")
        if arrived and not self._has_sent:
            raise ValueError("no packet was sent at this step, so none can have arrived")
        if not self._is_settled:
            self._settle(bool(arrived))
        elif arrived:  # A receipt has come first.
            self._mirror.mark_as_arrived()
            self._estimate = self._mirror.estimates[-1]
        if arrived:
            self._note_a_reception(0)
            self._steps_at_first_arrival = self._steps_at_first_arrival or self._steps
        self._has_sent = None

    def _settle(self, has_arrived: bool) -> None:
        self._estimate = self._x if has_arrived else self._estimate
        self._mirror.settle(self._estimate, has_arrived)
        self._dropped, self._is_settled = bool(self._has_sent), True

    def _note_a_reception(self, age: int) -> None:
        if age < self._age:
            size = float(self._mirror.history.rows[-1 - age, SIZE])
            self._age, self._envelope = age, self._envelope.after_reception(self.problem, size, age)
            self._dropped = self._dropped and age > 0

    def synchronise(self, receipt: Receipt) -> None:
        """Take the controller's word for its estimate, its inputs, its step and its set point.

        Call this between steps, whenever a receipt arrives. One that is late, repeated or out of
        order does no harm. The sensor's filter is run again with the true inputs. A receipt that
        comes before ``acknowledge`` makes that call optional for the step.

        At each tick the transmitter must step before the controller does. A receipt from a step
        that the transmitter has not made means that it has restarted or missed steps.
        """
        k, mirror = self._present_step(), self._mirror
        receipt = checked_receipt(receipt, self.problem)
        mirror.other_set_point_in(receipt)  # Refuses one that is no equilibrium.
        if not self._is_settled:
            self._settle(has_arrived=False)
        is_first = self._steps_at_receipt is None
        began_alike = not is_first or self._began_alike(receipt)
        step = self._clock.step_after(receipt, k, began_alike)
        if step is None:
            return
        if step != k:
            mirror.recount(step)
            self._last_late = self._last_checked = step
            self._lose_the_proof("an end has restarted or missed steps")
        if is_first and (step != k or not began_alike):
            mirror.history.distrust_the_start()
        set_point = mirror.set_point
        self._follow(receipt, step)
        self.k, self._needs_a_warning = step, False
        self._steps_at_receipt = self._steps - (step - receipt.step)
        if mirror.set_point is not set_point:
            self._after_a_command(set_point)
            if not set_point.is_origin:
                warnings.warn(
                    "the controller has another set point than the transmitter, which now takes "
                    "the controller's. Set both between the same two steps, and again after the "
                    "controller restarts.",
                    stacklevel=2,
                )

    def _follow(self, receipt: Receipt, step: int) -> None:
        """Take the controller's word, and note whatever it shows that no proof covers."""
        mirror, expected = self._mirror, self._estimate
        acknowledged = [k for k in mirror.acknowledged_and_due(receipt) if k > self._last_checked]
        arrived = [k for k in acknowledged if receipt.arrived >> (receipt.step + 1 - k) & 1]
        if arrived != acknowledged:
            self._lose_the_proof("a packet that was acknowledged did not arrive in time")
        else:
            self._last_checked = max([self._last_checked, *arrived])
        unheard = mirror.follow(receipt)
        if unheard:
            self._note_a_reception(step - unheard[0])
        if self._has_sent and step in unheard:  # Its acknowledgement is not due yet.
            expected, unheard = self._x, unheard[1:]
        self._estimate = mirror.estimates[-1]

        suspects = {*unheard}
        suspects |= {k for k in (*arrived, receipt.heard) if self._last_late < k <= step}
        late = [each for each in suspects if mirror.was_late(each, receipt)]
        for _ in late:
            mirror.history.count_a_late_packet()
        self._last_late = max([self._last_late, *late])
        if late:
            self._lose_the_proof("a packet came late")
        elif unheard:
            self._lose_the_proof("an acknowledgement was lost, or its packet came late")
        elif self._why_no_proof is None and not np.allclose(self._estimate, expected, 1e-9, 0):
            self._lose_the_proof("a receipt has corrected the estimate")

    def _lose_the_proof(self, reason: str) -> None:
        self._why_no_proof = self._why_no_proof or reason

    def _began_alike(self, receipt: Receipt) -> bool:
        has_first = len(receipt.inputs) == receipt.step + 1
        return not has_first or bool(np.allclose(receipt.inputs[0], self._first_input, 1e-9, 0))

    def set_point(self, state: ArrayLike) -> None:
        """Steer to this equilibrium from the next step on. It needs no packet.

        Call the controller's ``set_point`` between the same two steps. The policy then sees the
        deviation from that state. The envelope rises to cover what a perfect loop's deviation would
        be, so the set point may move at every step. A shield goes on guarding, but has no proof
        from then on, and warns of that. A state that no constant input can hold is refused.
        """
        self._present_step()
        if not self._is_settled:
            raise OrderError("call acknowledge() before set_point(), which goes between two steps")
        set_point = SetPoint.of(self.problem, state)
        earlier = self._mirror.set_point
        if not np.array_equal(set_point.state, earlier.state):
            self._mirror.change_set_point(set_point)
            self._estimate = self._mirror.estimates[-1]
            self._after_a_command(earlier)

    def _after_a_command(self, earlier: SetPoint) -> None:
        change = self._mirror.set_point.state - earlier.state
        self._envelope = self._envelope.after_a_command(self.problem, change)
        if isinstance(self._policy, Shielded) and not self._has_warned_of_a_set_point:
            self._why_no_proof = reason = "the set point has changed"
            self._has_warned_of_a_set_point = True
            message = f"the shield goes on guarding, but has no proof now that {reason}."
            warnings.warn(message, NoProofWarning, stacklevel=3)

    def why_no_proof(self) -> str | None:
        """None while a shield's proof covers this run, as far as the transmitter can tell.

        Otherwise it says why not. The proof also assumes the model: see :meth:`model_check`.
        """
        self._present_step()
        return self._why_no_proof

    def model_check(self) -> ModelCheck:
        """Compare the innovations and the deliveries since ``reset`` with the problem's.

        Every verdict and proof assumes that the problem describes the plant and the link. Without
        receipts a lost acknowledgement counts as a lost packet, and spoils the innovations too.
        """
        self._present_step()
        known = self._steps_at_receipt
        return self._mirror.history.model_check(
            (None if self._is_settled else 1) if known is None else self._steps - known
        )

    def __getstate__(self) -> bytes:
        return models.pickled_without_environments(vars(self))

    def __setstate__(self, state: bytes) -> None:
        fields = pickle.loads(state)
        require_a_recent_pickle(fields, "_needs_a_warning", "transmitter")
        if "_decay" in fields:  # As 0.6.0 kept them.
            fields["_estimate"] = fields.pop("estimate")
            ideal = np.zeros_like(fields["_estimate"])
            fields["_envelope"] = Envelope(fields.pop("_decay"), fields.pop("_z"), ideal)
        vars(self).update(fields)
