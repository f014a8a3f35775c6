"""The public door to the shield."""

from __future__ import annotations

import os

from ett_gym import policies, presets
from ett_gym._agents import models
from ett_gym.evaluation._recipes import resolved_policy
from ett_gym.policies import COPIES, PolicyLike, Shielded
from ett_gym.problem import require_order


def shield(
    policy: PolicyLike | str | os.PathLike[str],
    problem: presets.ProblemLike,
    copies: int = COPIES,
    seed: int | None = None,
    *,
    normalize: models.Statistics = None,
    send_prob: float | None = None,
) -> Shielded:
    """Give any policy a proof that it meets the objective. Nothing is fitted.

    The sensor simulates copies of its loop beside the real one, and the policy decides for each of
    them. Each silence raises the later second moments, and one ledger adds up those rises for all
    the loops. If their mean would take E‖x‖² past the envelope, the loops whose silence raises it
    most are made to send.

    The proof is about the mean over the loop's noise and losses, and over the shield's own random
    numbers. One episode may still go far above the envelope: see ``worst_ratio`` in the result.

    **It does not protect against a wrong model.** The proof needs the problem's plant, link, start
    and the noise's whole distribution to be the true ones, and always transmitting to meet the
    objective. On a trace, or where always transmitting misses, the shield still runs and warns that
    it has no proof. Sets and shared links are refused.

    Parameters
    ----------
    policy : object with ``predict``, function, or name
        Anything that :func:`evaluate` takes, calibrated or not. It is called with a row for each
        copy, so any memory must travel in ``state``.
    problem : Problem, preset name or path
        The loop that the copies simulate. ``from_start`` aims the result at another x_0.
    copies : int
        The loops that share a ledger, the real one included: 1 to 65,536. More of them cost time
        and save packets. With 1, each episode must keep within the slack, as under ``Ledger``.
    seed : int, optional
        The seed of the copies' random numbers. They differ from episode to episode, and from those
        of an environment with the same seed. :func:`evaluate` replaces it with one from its own
        seed. A rig needs new numbers at each boot, so ``loop.Transmitter`` drops a seed that came
        from a file. To keep one there, pass it ``with_seed(seed)`` of the shield.
    send_prob : float, optional
        The ledger is kept against a sensor that sends with this probability, which must meet the
        objective. Under 1, the shield may replace a decision with such a coin, and so hold a packet
        back. By default it is 1, unless a packet makes the state jump, as where an actuator is one
        of the states. It is then the least that will do, which saves many packets.
    normalize : VecNormalize or False, optional
        The observation statistics of a model that was trained behind ``VecNormalize`` and is no
        longer attached to it. False says that its observations were raw.

    Returns
    -------
    policies.Shielded
        A policy. Pass on the ``state`` that its ``predict`` returns, which holds the copies.

    See Also
    --------
    calibrate : Moves a policy to the envelope without a proof, so that a learner can be ranked.

    Examples
    --------
    >>> from ett_gym import evaluate
    >>> lazy = lambda seen: abs(seen[..., 1]) > 2
    >>> evaluate(lazy, "scalar", 2048).verdict
    'violated'
    >>> result = evaluate(shield(lazy, "scalar"), "scalar", 2048)
    >>> result.verdict, result.basis
    ('met', 'proof')
    """
    call = "shield(policy, problem)"
    require_order(call, problem, policy)
    problem = policies.require_one_loop(presets.resolve(problem))
    policy = resolved_policy(call, policy, problem)
    shielded = Shielded(policy, problem, copies, seed, normalize=normalize, send_prob=send_prob)
    policies.warn_without_proof(shielded)
    return shielded
