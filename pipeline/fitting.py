"""The released path of `fit`."""

from cellgrade.pipeline.training.task_fit import fit as fit
