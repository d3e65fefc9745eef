"""Labels for the target's rows, from the user's estimator and skot's own models, each by its merit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import normalize

from skot._progress import steps
from skot._typing import Array
from skot.estimators.adaptation.adapted.learner import FOLDS, Learner, Rows
from skot.metrics.shift.diagnosis import Diagnosis, is_within
from skot.metrics.shift.labelling import balanced, label_target
from skot.metrics.shift.moves import STAY, Support
from skot.metrics.shift.probes import KernelRidge
from skot.metrics.shift.space import Space
from skot.tables.wide import principal_points

_RIDGES = np.logspace(-8, 2, 21)
# A teacher's say falls as this power of its held-out error on the source.
_CLASS_POWER = 6
_RESPONSE_POWER = 2  # the same for a regression's squared error
# Errors below these are no reason to prefer a teacher: all are near 0 on an easy source.
_ERROR_FLOOR = 0.03
_SQUARED_ERROR_FLOOR = 0.01  # keeps one teacher from getting all the say
# The classifier's say at equal errors. It is modest, since it is also the pupil.
_OWN_SAY = 0.3
# A regressor has something to learn from a teacher whose squared error is below this share of its own.
_BETTER = 0.9
# The change of the class shares, in total variation, that a drift of vocabulary can feign.
_APPARENT_CHANGE = 0.16
_TRUST_IN_SHARES = 0.75  # at most, for class shares that have barely changed


class OwnAnswers(NamedTuple):
    places: Array  # the rows of the source's sample that were held out
    held_out: Array
    on_target: Array


@dataclass(frozen=True)
class Lesson:
    diagnosis: Diagnosis
    learner: Learner
    source: Rows  # all that were selected
    support: Support

    @cached_property
    def views(self) -> list[tuple[float, Array]]:
        """The target's sample as the source would have shown it, under each leading hypothesis."""
        rows = self.diagnosis.target.rows
        moves = self.diagnosis.moves
        found = [(weight, self.support.confine(move.backward(rows), rows)) for weight, move in moves]
        unmoved = sum(weight for weight, one in self.diagnosis.leading if one.kind == STAY)
        return [*found, (unmoved, rows)] if unmoved else found

    def own_answers(self) -> OwnAnswers | None:
        """Cross-validate the user's estimator, and ask each of its fits about the target."""
        learner = self.learner
        X = self.source.X
        positions = self.diagnosis.source.positions
        numbers = len(X) + self.diagnosis.target.positions
        places, held_out = [], []
        answers: list[Any] = []
        try:
            for fitted, unseen in steps(learner.folds(self.source, positions), "folds", FOLDS):
                places.append(unseen)
                held_out.append(learner.answer(fitted, positions[unseen], X[positions[unseen]]))
                votes = [w * learner.answer(fitted, numbers, rows.astype(X.dtype)) for w, rows in self.views]
                answers.append(sum(votes))
        except ValueError:  # A fold can be too small for the estimator. Other faults recur in the last fit.
            return None
        if not places:
            return None
        return OwnAnswers(np.concatenate(places), np.vstack(held_out), np.mean(answers, axis=0))


def teach_classes(lesson: Lesson) -> Array:
    """Return the probability of each class of the source's sample, for each row of the target's."""
    answers = _pooled_probabilities(lesson)
    words = lesson.learner.originals.target_words
    return answers if words is None else _refined_for_text(answers, words, lesson.diagnosis)


def _refined_for_text(answers: Array, words: Any, diagnosis: Diagnosis) -> Array:
    source, target = diagnosis.source, diagnosis.target
    # Words cannot be moved, so their drift looks like a modest change of shares, which training would widen.
    shares = target.weights @ answers
    trust = _TRUST_IN_SHARES * is_within(source.change_to(shares), _APPARENT_CHANGE)
    shares = trust * source.shares + (1 - trust) * shares
    answers = balanced(answers, target.weights, shares)
    # The target's own words, which the shared coordinates play down, tell which of its rows belong together.
    ridge = KernelRidge(normalize(principal_points(words[target.positions])))
    from_others = ridge.held_out(answers - shares) + shares
    if np.sum((from_others - answers) ** 2) >= np.sum((shares - answers) ** 2):
        return answers
    return balanced(answers * np.maximum(from_others, 0.01) ** 2, target.weights, shares)


def _pooled_probabilities(lesson: Lesson) -> Array:
    diagnosis = lesson.diagnosis
    source = lesson.diagnosis.source
    found = label_target(diagnosis)
    if (own := lesson.own_answers()) is None:
        return found
    probes = softmax(np.array(diagnosis.probes.held_out) + np.log(source.shares), axis=2).mean(axis=0)
    errors = [
        np.average(one.argmax(axis=1) != source.classes[own.places], weights=source.weights[own.places])
        for one in (probes[own.places], own.held_out[:, diagnosis.present])
    ]
    says = np.array([1 - _OWN_SAY, _OWN_SAY]) / (np.array(errors) + _ERROR_FLOOR) ** _CLASS_POWER
    # Bayes' rule for the new shares, under which no class is impossible.
    answers = (own.on_target[:, diagnosis.present] + 0.01 * source.shares) * diagnosis.shares / source.shares
    return np.average([found, answers / answers.sum(axis=1, keepdims=True)], axis=0, weights=says)


def teach_responses(lesson: Lesson) -> tuple[Array, bool]:
    """Return the responses of the target's sample, and whether the user's estimator can learn from them."""
    source, space = lesson.diagnosis.source, lesson.diagnosis.space
    responses = lesson.source.y[source.positions].reshape(len(source.rows), -1).astype(np.float64)
    mean = responses.mean(axis=0)
    if len(responses) < 2:  # Nothing can be held out.
        return np.tile(mean, (len(lesson.diagnosis.target.rows), 1)), False
    deviations = np.where(responses.std(axis=0) > 0, responses.std(axis=0), 1)
    responses = (responses - mean) / deviations
    # Spectra are best fitted in their own units, and tables in skot's.
    own_units = Space(source.mean, np.array(1 / (np.sqrt(source.variances.sum()) or 1.0)))
    teachers = [_curved(lesson, responses), *(_linear(lesson, responses, one) for one in (space, own_units))]
    priors = [1.0, 0.5, 0.5]
    is_useful = True
    if (own := lesson.own_answers()) is not None:
        error = np.mean(((own.held_out - mean) / deviations - responses[own.places]) ** 2, axis=0)
        is_useful = min(one.error.sum() for one in teachers) < _BETTER * error.sum()
        teachers.append(_Teacher((own.on_target - mean) / deviations, error))
        priors.append(1.0)
    answers = np.array([one.answers for one in teachers])
    shape = answers.shape[1:]
    errors = [np.broadcast_to(one.error + one.doubt + _SQUARED_ERROR_FLOOR, shape) for one in teachers]
    says = softmax(np.log(priors)[:, None, None] - _RESPONSE_POWER * np.log(errors), axis=0)
    return mean + deviations * np.sum(says * answers, axis=0), bool(is_useful)


class _Teacher(NamedTuple):
    answers: Array
    error: Array  # held out, squared, for each output
    doubt: Array | float = 0.0  # what each target row adds to that


def _curved(lesson: Lesson, responses: Array) -> _Teacher:
    ridge, embed = lesson.diagnosis.probes.ridge, lesson.diagnosis.space.embed
    answers = doubt = np.zeros(())
    for weight, rows in lesson.views:
        predicted, variances = ridge.predict(responses, embed(rows))
        answers = answers + weight * predicted
        # Away from the source's rows this model falls back on the mean.
        doubt = doubt + weight * variances[:, None]
    return _Teacher(answers, np.mean((ridge.held_out(responses) - responses) ** 2, axis=0), doubt)


def _linear(lesson: Lesson, responses: Array, space: Space) -> _Teacher:
    points = space.embed(lesson.diagnosis.source.rows)
    # Faint rows can lie far out in the space, and then round the least ridges away.
    ridges = np.maximum(len(points) * _RIDGES, 1e-13 * np.sum(points**2))
    ridge = RidgeCV(ridges, store_cv_results=True, alpha_per_target=True)
    ridge.fit(points, responses)
    error = ridge.cv_results_.reshape(*responses.shape, -1).mean(axis=0).min(axis=1)
    _, lengths, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    answers = leverages = np.zeros(())
    for weight, rows in lesson.views:
        new = space.embed(rows)
        answers = answers + weight * ridge.predict(new).reshape(len(rows), -1)
        # A line strays where the source's rows do not hold it down.
        squares = ((new - points.mean(axis=0)) @ axes.T) ** 2
        leverages = leverages + weight * squares @ (1 / (lengths[:, None] ** 2 + ridge.alpha_))
    return _Teacher(answers, error, error * leverages)
