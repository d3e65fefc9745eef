"""A pipeline that carries the target rows through its steps."""

from skot._storage import name_publicly
from skot.pipeline.adaptation import AdaptationPipeline, make_adaptation_pipeline

__all__ = ["AdaptationPipeline", "make_adaptation_pipeline"]
name_publicly(make_adaptation_pipeline, __name__)
