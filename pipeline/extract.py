"""The public path of `extract_file`."""

from cellgrade.pipeline.inputs.extraction import extract_file as extract_file
