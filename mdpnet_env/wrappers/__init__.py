"""Training aids for any RL library. Each has a form for vector environments, with `Vector` before its name."""

from mdpnet_env.wrappers.costs import ScalarCost, SixValueStep, VectorScalarCost, VectorSixValueStep
from mdpnet_env.wrappers.observations import (
    BoundedFeatures,
    DictObservation,
    VectorBoundedFeatures,
    VectorDictObservation,
)
from mdpnet_env.wrappers.rewards import ScaledReward, VectorScaledReward

__all__ = [
    "BoundedFeatures",
    "DictObservation",
    "ScalarCost",
    "ScaledReward",
    "SixValueStep",
    "VectorBoundedFeatures",
    "VectorDictObservation",
    "VectorScalarCost",
    "VectorScaledReward",
    "VectorSixValueStep",
]
