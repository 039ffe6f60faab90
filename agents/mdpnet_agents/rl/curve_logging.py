"""Logs TensorBoard curves of a policy in training."""

import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from mdpnet_agents.controllers.base import Setting
from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED, Evaluation
from mdpnet_agents.policies.agent import agent_of
from mdpnet_agents.policies.saved import Design, SavedPolicy
from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.utils.files import writing

SLOTS = 50_000
SEED = FIRST_RESERVED_SEED - 1  # Above every training stream. Nothing is chosen by these runs.
_METRICS = ("penalty", "adjusted_penalty", "gap", "delay_backlog", "stability_backlog")


class Curves:
    """Scores each checkpoint on a run from empty, since short episodes from random backlogs would mislead."""

    def __init__(self, design: Design, folder: Path, first_step: int) -> None:
        model = design.config.dynamics
        unsolved = (
            Reference(None, np.zeros(len(model.cost_names)), None) if model.holding else None
        )  # It takes minutes.
        self._evaluation = Evaluation.checked(model, design.metadata.V, SLOTS, [SEED], reference=unsolved)
        self._path = folder / f"events.out.tfevents.{time.time():.6f}"
        # A run that was killed may have logged points past its last checkpoint. START makes TensorBoard drop them.
        restart = Event(step=first_step + 1, session_log=SessionLog(status=SessionLog.START))
        self._append(Event(file_version="brain.Event:2"), restart)

    def _append(self, *events: Event) -> None:
        """Write in this thread. `SummaryWriter` uses another, which meets a full disk with a traceback."""
        with writing(self._path):
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("ab") as file:
                for event in events:
                    event.wall_time = time.time()
                    RecordWriter(file).write(event.SerializeToString())

    def add(self, step: int, saved: SavedPolicy, losses: Mapping[str, float]) -> None:
        """Score the policy, and log its metrics and the learner's losses at this step."""
        agent = agent_of(saved, Setting(self._evaluation.problem, self._evaluation.V, multi=True))
        metrics, _ = self._evaluation.play([[Contender(agent)]], workers=1)[0][0][0]
        scalars = {"score/" + name.replace("penalty", "drops"): np.sum(metrics[name]) for name in _METRICS}
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in {**scalars, **losses}.items()]
        self._append(Event(step=step, summary=Summary(value=[one for one in values if np.isfinite(one.simple_value)])))
