"""Wrappers for training with any RL library. For vector environments, put `Vector` before a wrapper's name."""

from mdpnet_env.wrappers.beliefs import ChannelBelief, VectorChannelBelief
from mdpnet_env.wrappers.costs import ScalarCost, SixValueStep, VectorScalarCost, VectorSixValueStep
from mdpnet_env.wrappers.masks import MaskObservation, VectorMaskObservation
from mdpnet_env.wrappers.observations import (
    BoundedFeatures,
    DictObservation,
    QueueFeatures,
    ShapedObservation,
    VectorBoundedFeatures,
    VectorDictObservation,
    VectorQueueFeatures,
    VectorShapedObservation,
)
from mdpnet_env.wrappers.prices import PricedReward, VectorPricedReward
from mdpnet_env.wrappers.rewards import ScaledReward, VectorScaledReward

__all__ = [
    "BoundedFeatures",
    "ChannelBelief",
    "DictObservation",
    "MaskObservation",
    "PricedReward",
    "QueueFeatures",
    "ScalarCost",
    "ScaledReward",
    "ShapedObservation",
    "SixValueStep",
    "VectorBoundedFeatures",
    "VectorChannelBelief",
    "VectorDictObservation",
    "VectorMaskObservation",
    "VectorPricedReward",
    "VectorQueueFeatures",
    "VectorScalarCost",
    "VectorScaledReward",
    "VectorShapedObservation",
    "VectorSixValueStep",
]
