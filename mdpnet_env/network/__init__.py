"""Queueing networks: their description, their random events and the rules of a slot."""

from mdpnet_env.network.servers import Link, Server
from mdpnet_env.network.spec import CLASSIC_PRESETS, PRESETS, DelayQueue, Event, Network, Queue

__all__ = ["CLASSIC_PRESETS", "PRESETS", "DelayQueue", "Event", "Link", "Network", "Queue", "Server"]
