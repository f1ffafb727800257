"""Alternate: H and S block by block, then U from their gathered sums (Algorithm 1)."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.graph import (
    candidate_distances,
    class_pull,
    code_step,
    least_similarity_terms,
    similarity_step,
)
from hch_core.method.rotation import polar, signs, wen_yin
from hch_core.training.job import Context, Job
from hch_core.training.stages.features import load_features
from hch_core.training.stages.model import complete_model
from hch_core.training.stages.partition import alternated_groups, group_blocks
from hch_core.training.summaries import AlternateSummary

TERMS = ("graph", "similarity", "repulsion", "fit")
_SETTLED = 1e-4
_SIGN_WEIGHT = 0.1  # times lambda; the U step minimises this term alone, so its weight changes no code


def alternate(job: Job) -> AlternateSummary:
    """Goes on from the last checkpoint, if the job has one."""
    resumed = job.resumed.get(AlternateSummary) or AlternateSummary([])
    history, totals = list(resumed.objective), list(resumed.rechosen_totals)
    groups, gram = alternated_groups(job), job.space.load("moments")["gram"]
    rows = sum(size for _, _, size in groups)
    while len(history) < job.settings.iterations and not _settled(totals):
        done = len(history)
        cross, terms, total = job.total(_step_group, groups, done)
        u = wen_yin(_rotation(job, done), gram, cross) if job.settings.follows_paper else polar(cross)
        job.space.save(f"round-{done + 1}/u", u=u)
        per_row = dict(zip(TERMS, (terms / rows).tolist(), strict=True))
        history.append(per_row | {"total": sum(per_row.values())})
        totals.append(total / rows)
        job.checkpoint(AlternateSummary(history, totals))
        job.space.drop(f"round-{done}")
    u = _rotation(job, len(history))
    if job.settings.refine_steps:
        job.space.save("rotation", u=u)
    else:
        complete_model(job, load_features(job).model(u))
    return AlternateSummary(history, totals)


def _settled(totals: list[float]) -> bool:
    return len(totals) >= 2 and abs(totals[-1] - totals[-2]) <= _SETTLED * abs(totals[-2])


def _rotation(context: Context, done: int) -> Matrix:
    return context.space.load(f"round-{done}/u" if done else "start")["u"]


def _step_group(context: Context, done: int, task: tuple[int, int, int]) -> tuple[Matrix, Vector, float]:
    """One H and one S step on each block.

    Returns Phi'H or Phi'sgn(H); the objective's terms, with each row's alpha held at its first choice; and
    the total of Eq. 18 under this round's alphas, which says when S has settled.
    """
    (number, hyper_class, _), settings, space = task, context.settings, context.space
    features, u = space.load(f"features/{number}")["rows"], _rotation(context, done)
    weight, centres = pull = class_pull(space.load("moments")["class_means"] @ u, hyper_class, settings.beta)
    before = space.load(f"round-{done}/{number}") if done else None
    after = np.zeros((len(features), settings.candidates), np.float32)
    first_alphas = np.array(before["alphas"]) if before else np.empty(len(features), np.float32)
    cross, terms, total = np.zeros(u.shape), np.zeros(len(TERMS)), 0.0
    for rows, ids, distances in group_blocks(context, number):
        place, phi = (rows, slice(ids.shape[1])), features[rows]
        if before:
            weights = np.ascontiguousarray(before["weights"][place])
        else:
            weights = similarity_step(distances, settings.alpha, settings.graph_neighbors)[0]
        projected = phi @ u
        h = code_step(projected, ids, weights, settings.lam, pull, settings.sweeps)
        target, z = h if settings.follows_paper else signs(h), candidate_distances(h, ids)
        cross += phi.T @ target
        repulsion, fit = weight * _spread(h, centres), settings.lam * _squares(h - projected)
        total += repulsion + fit
        if not settings.follows_paper:
            z += distances
            fit += _SIGN_WEIGHT * settings.lam * _sign_loss(target, projected)
        weights, alphas = similarity_step(z, settings.alpha, settings.graph_neighbors)
        after[place] = weights
        if not before:
            first_alphas[rows] = alphas
        terms += *least_similarity_terms(z, first_alphas[rows]), repulsion, fit
        total += float(np.vdot(weights, z) + alphas @ np.einsum("ij,ij->i", weights, weights))
    space.save(f"round-{done + 1}/{number}", weights=after, alphas=first_alphas)
    return cross, terms, total


def _sign_loss(bits: Matrix, projected: Matrix) -> float:
    """|sgn(H) / sqrt(bits) - Phi U|^2, in which both have rows of about unit length."""
    return len(bits) - 2 * float(np.vdot(bits, projected)) / bits.shape[1] ** 0.5 + _squares(projected)


def _squares(matrix: Matrix) -> float:
    return float(np.vdot(matrix, matrix))


def _spread(h: Matrix, centres: Matrix) -> float:
    """The sum of |h_i - centre|^2 over all rows and centres."""
    products = float(np.einsum("ij->j", h) @ centres.sum(axis=0))
    return len(centres) * _squares(h) - 2 * products + len(h) * _squares(centres)
