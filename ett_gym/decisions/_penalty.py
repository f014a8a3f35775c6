"""What foreseeing the noise is charged: a guess at the cost to go, less that guess's mean.

The charge has mean zero whatever the guess, so a poor one makes the bound loose and never wrong.
"""

import numpy as np

from ett_gym._support import Array, compiled
from ett_gym.decisions._error_model import ErrorModel, form_values

_DRAWS = 12
"""The mean is over so many fresh noises, each with both signs."""
_AT_ONCE = 200_000
"""Numbers in those noises."""
_KNOTS = np.array([0.0, 0.1, 0.25, 0.45, 0.65, 0.85, 1.0, 1.15, 1.4, 2.2, 4.0])
"""Scores, as multiples of the rule's level, between which the guess is linear."""
_DISCOUNTS = 0.0, 0.5, 0.9
"""The guess also has the forms Σ_k discountᵏ (Aᵏe)ᵀΓ(Aᵏe), with A scaled down to be stable."""


@compiled
def _guess(score: float, form: float, knots: Array, heights: Array) -> float:
    if score >= knots[-1]:
        return heights[-1]
    i = 0
    while score >= knots[i + 1]:
        i += 1
    share = (score - knots[i]) / (knots[i + 1] - knots[i])
    return heights[i] + share * (heights[i + 1] - heights[i]) + max(1 - score, 0.0) * form


@compiled
def _add_guesses(
    means: Array, crossed: Array, noises: Array, knots: Array, heights: Array, totals: Array
) -> None:
    """Add the guesses at mean ± noise. The first three hold the terms of each form's value there,
    with the score's form first and then that of each state of the link."""
    for j in range(len(totals)):
        for s in range(len(heights)):
            for i in range(crossed.shape[1]):
                for sign in (-1.0, 1.0):
                    score = means[j, 0] + sign * crossed[j, i, 0] + noises[j, i, 0]
                    form = means[j, s + 1] + sign * crossed[j, i, s + 1] + noises[j, i, s + 1]
                    totals[j, s] += _guess(score, form, knots, heights[s])


class Guess:
    """At the rest of the cost to go: a function of a good rule's score, plus a form in the error
    that fades as the score nears the rule's level. An error is a row."""

    def __init__(self, model: ErrorModel, score: Array, level: float) -> None:
        self._model, self._score, states = model, (score / level)[None], len(model.lost)
        growth = max(model.radius**2, 1.0)
        self._choices = np.array([model.discounted(each / growth) for each in _DISCOUNTS])
        self._heights = np.zeros((states, len(_KNOTS)))
        self._forms = np.zeros((states, model.n, model.n))

    def scores(self, errors: Array) -> Array:
        """The rule sends where these reach 1."""
        return form_values(self._score, errors)[:, 0]

    def __call__(self, errors: Array) -> Array:
        """With a column for each state of the link."""
        scores = self.scores(errors)
        heights = np.column_stack([np.interp(scores, _KNOTS, row) for row in self._heights])
        return heights + np.maximum(1 - scores, 0.0)[:, None] * form_values(self._forms, errors)

    def fit(self, errors: Array, rests: Array, weights: Array) -> None:
        """By weighted least squares."""
        scores, roots = self.scores(errors), np.sqrt(weights)[:, None]
        hats = [np.interp(scores, _KNOTS, row) for row in np.eye(len(_KNOTS))]
        fading = np.maximum(1 - scores, 0.0)[:, None] * form_values(self._choices, errors)
        features = np.column_stack([*hats, fading]) * roots
        # Where few errors came near a knot, its height follows its neighbours'.
        ties = np.diff(np.eye(len(_KNOTS), features.shape[1]), axis=0)
        features = np.vstack([features, ties])
        targets = np.vstack([rests * roots, np.zeros((len(ties), rests.shape[1]))])
        sizes = np.linalg.norm(features, axis=0) + 1e-100
        found = np.linalg.lstsq(features / sizes, targets, 1e-6)[0].T / sizes
        self._heights = np.ascontiguousarray(found[:, : len(_KNOTS)])
        self._forms = np.einsum("sf,fab->sab", found[:, len(_KNOTS) :], self._choices)

    def penalties(self, means: Array, errors: Array, rng: np.random.Generator) -> Array:
        """The guess at each error, less an unbiased estimate of its mean given the last step."""
        forms, n = np.concatenate([self._score, self._forms]), self._model.n
        totals = np.zeros((len(errors), len(self._heights)))
        size = max(_AT_ONCE // (_DRAWS * n), 1)
        for first in range(0, len(errors), size):
            part = means[first : first + size]
            noises = self._model.noises(rng, len(part) * _DRAWS)
            pulls = (part @ forms).transpose(1, 2, 0)
            crossed = 2 * noises.reshape(len(part), _DRAWS, n) @ pulls
            of_noises = form_values(forms, noises).reshape(crossed.shape)
            terms = form_values(forms, part), crossed, of_noises
            _add_guesses(*terms, _KNOTS, self._heights, totals[first : first + size])
        return self(errors) - totals / (2 * _DRAWS)
