"""Alternate: H and S block by block, then U from their gathered sums (Algorithm 1)."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.graph import candidate_distances, class_pull, code_step, similarity_step
from hch_core.method.rotation import polar, signs, wen_yin
from hch_core.training.job import Context, Job
from hch_core.training.stages.model import complete_model
from hch_core.training.stages.partition import group_blocks
from hch_core.training.summaries import AlternateSummary, PartitionSummary

TERMS = ("graph", "similarity", "repulsion", "fit")
_SETTLED = 1e-4


def alternate(job: Job) -> AlternateSummary:
    """Goes on from the last checkpoint, if the job has one."""
    history = list((job.resumed.get(AlternateSummary) or AlternateSummary([])).objective)
    partition, gram = job.summaries[PartitionSummary], job.space.load("moments")["gram"]
    while len(history) < job.settings.iterations and not _settled(history):
        done = len(history)
        cross, terms = job.total(_step_group, enumerate(partition.group_classes), done)
        u = wen_yin(_rotation(job, done), gram, cross) if job.settings.follows_paper else polar(cross)
        job.space.save(f"round-{done + 1}/u", u=u)
        per_row = dict(zip(TERMS, (terms / sum(partition.class_sizes)).tolist(), strict=True))
        history.append(per_row | {"total": sum(per_row.values())})
        job.checkpoint(AlternateSummary(history))
        job.space.drop(f"round-{done}")
    complete_model(job, _rotation(job, len(history)))
    return AlternateSummary(history)


def _settled(history: list[dict[str, float]]) -> bool:
    totals = [entry["total"] for entry in history[-2:]]
    return len(totals) == 2 and abs(totals[1] - totals[0]) <= _SETTLED * abs(totals[0])


def _rotation(context: Context, done: int) -> Matrix:
    return context.space.load(f"round-{done}/u" if done else "start")["u"]


def _step_group(context: Context, done: int, task: tuple[int, int]) -> tuple[Matrix, Vector]:
    """One H and one S step on each block. Returns Phi'H, or Phi'sgn(H), and the objective's terms."""
    (number, hyper_class), settings, space = task, context.settings, context.space
    features, u = space.load(f"features/{number}")["rows"], _rotation(context, done)
    weight, centres = pull = class_pull(space.load("moments")["class_means"] @ u, hyper_class, settings.beta)
    before = space.load(f"round-{done}/{number}")["rows"] if done else None
    after = np.zeros((len(features), settings.candidates), np.float32)
    cross, terms = np.zeros(u.shape), np.zeros(len(TERMS))
    for rows, ids, distances in group_blocks(context, number):
        place, phi = (rows, slice(ids.shape[1])), features[rows]
        if before is None:
            weights = similarity_step(distances, settings.alpha, settings.graph_neighbors)[0]
        else:
            weights = np.ascontiguousarray(before[place])
        projected = phi @ u
        h = code_step(projected, ids, weights, settings.lam, pull, settings.sweeps)
        cross += phi.T @ (h if settings.follows_paper else signs(h))
        z = candidate_distances(h, ids) + (0 if settings.follows_paper else distances)
        after[place], evenness = similarity_step(z, settings.alpha, settings.graph_neighbors)
        fit = settings.lam * _squares(h - projected)
        terms += np.einsum("ij,ij->", after[place], z), evenness, weight * _spread(h, centres), fit
    context.put(f"round-{done + 1}/{number}", after)
    return cross, terms


def _squares(matrix: Matrix) -> float:
    return float(np.vdot(matrix, matrix))


def _spread(h: Matrix, centres: Matrix) -> float:
    """The sum of |h_i - centre|^2 over all rows and centres."""
    products = float(np.einsum("ij->j", h) @ centres.sum(axis=0))
    return len(centres) * _squares(h) - 2 * products + len(h) * _squares(centres)
