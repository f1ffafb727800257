"""Refine: contrastive training of the bits, from the model that the alternation found.

The steps follow one another, so each round of them is a single task.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hch_core.method.adam import Adam
from hch_core.method.class_codes import Lesson, beside_labels, first_class_state
from hch_core.method.contrast import PAIRS, Loss, Weights
from hch_core.training.job import Context, Job
from hch_core.training.stages.features import load_features
from hch_core.training.stages.labelled import draw_labelled, labelled_sample
from hch_core.training.stages.model import complete_model
from hch_core.training.stages.partners import (
    WALK_ROWS,
    draw_partners,
    round_batches,
    round_steps,
    walk_sample,
)
from hch_core.training.summaries import PartitionSummary, RefineSummary

_MOST_PASSES = 40  # over the rows; further steps would only learn a small set by heart
_SCALING_ROWS = 4096


def refine(job: Job) -> RefineSummary:
    """Goes on from the last checkpoint, if the job has one."""
    rows, size = sum(job.summaries[PartitionSummary].class_sizes), round_steps(job)
    steps = min(job.settings.refine_steps, -(-_MOST_PASSES * rows // PAIRS))
    assert job.settings.detail is not None
    loss = Loss.of(job.settings.detail, rows / WALK_ROWS)
    progress = job.resumed.get(RefineSummary) or _begun(job, steps)
    if job.settings.use_labels:
        loss = beside_labels(loss, progress.labelled_share)
    while (done := progress.steps) < steps:
        progress = replace(progress, steps=min(done + size, steps))
        numbers = range(done + 1, progress.steps + 1)
        list(job.map(_take_steps, [(done // size, numbers)], loss, steps, progress.walk_length))
        job.checkpoint(progress)
        job.space.drop(f"refined-{done}")
    complete_model(job, load_features(job).refined_model(_load_state(job, steps).weights))
    return progress


def _begun(job: Job, steps: int) -> RefineSummary:
    labelled_share = draw_labelled(job) if job.settings.use_labels else 0.0
    return RefineSummary(0, draw_partners(job, steps), labelled_share)


def _take_steps(context: Context, loss: Loss, steps: int, walk_length: int, task: tuple[int, range]) -> None:
    number, numbers = task
    adam = _load_state(context, numbers[0] - 1) if number else _first_state(context)
    lesson = _lesson(context, numbers[0] - 1) if context.settings.use_labels else None
    take_step = partial(lesson.step, adam) if lesson else adam.step
    for step, batch in zip(numbers, round_batches(context, number, walk_length), strict=False):
        take_step(batch, loss, step, steps)
    if lesson:
        context.space.save(f"refined-{numbers[-1]}/classes", state=lesson.class_state)
    for name, part in adam._asdict().items():
        context.space.save(f"refined-{numbers[-1]}/{name}", **part._asdict())


def _lesson(context: Context, done: int) -> Lesson:
    sample, rng = labelled_sample(context), context.rng("lesson", done)
    if done:
        return Lesson(sample, np.array(context.space.load(f"refined-{done}/classes")["state"]), rng)
    return Lesson(sample, first_class_state(sample.class_count, context.settings.bits, rng), rng)


def _first_state(context: Context) -> Adam:
    sample = walk_sample(context)
    some = sample.take(context.rng("scaling").permutation(len(sample.reduced))[:_SCALING_ROWS])
    weights = load_features(context).first_weights(context.space.load("rotation")["u"])
    return Adam.starting_at(weights.scaled_for(some))


def _load_state(context: Context, done: int) -> Adam:
    """A copy, since steps change it in place."""
    parts = (context.space.load(f"refined-{done}/{name}") for name in Adam._fields)
    return Adam(*(Weights(*(np.array(part[name]) for name in Weights._fields)) for part in parts))
