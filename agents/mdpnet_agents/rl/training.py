"""Runs a trainer in stages that end at checkpoints.

Each stage seeds every generator afresh, and resets the environments unless the checkpoint carries them. So a run that
was stopped reaches exactly the weights of one that was not.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from mdpnet_agents.policies.learners import Learner
from mdpnet_agents.policies.saved import WEIGHTS, Design, Metadata, SavedPolicy, write_metadata
from mdpnet_agents.rl.curve_logging import Curves
from mdpnet_agents.rl.index_trainer import IndexTrainer
from mdpnet_agents.rl.lagrangian import LagrangianTrainer
from mdpnet_agents.rl.link_trainer import LinkTrainer
from mdpnet_agents.rl.run_folder import CHECKPOINT
from mdpnet_agents.rl.run_plan import MAX_BUFFER_NUMBERS, round_up
from mdpnet_agents.rl.sb3_trainers import DQNTrainer, PPOTrainer
from mdpnet_agents.rl.trainer import Trainer, stream_seed
from mdpnet_agents.utils import array_files, generators, libraries
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.errors import InputError


def trainer_of(learner: Learner) -> type[Trainer]:
    if learner.linked:
        return LinkTrainer
    if learner.priced:
        return IndexTrainer if learner.portable else LagrangianTrainer
    return DQNTrainer if learner.value_based else PPOTrainer


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """Keep the caller's generators and torch settings. Use one thread, since results depend on their number."""
    distribution = torch.distributions.Distribution
    with generators.borrowed():
        threads, validating = torch.get_num_threads(), distribution._validate_args
        torch.set_num_threads(1)
        distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            distribution.set_default_validate_args(validating)


def _resume(trainer: Trainer, path: Path) -> None:
    cure = "Delete that file, and the same command trains from the start."
    arrays = array_files.read_arrays(path, "checkpoint", 16 * MAX_BUFFER_NUMBERS, cure)
    try:
        trainer.restore(arrays)
    except (KeyError, ValueError, RuntimeError, TypeError):
        raise InputError(f"The checkpoint {path} does not belong to this run. {cure}") from None


def train(metadata: Metadata, folder: Path, progress: Progress) -> None:
    """Train to the end of the run, from the folder's checkpoint if it has one. The caller holds the folder."""
    design, length = Design(metadata), round_up(metadata.settings["checkpoint_steps"], metadata.settings)
    versions = libraries.installed("mdpnet", "gymnasium", "numpy", *libraries.RL)
    with _isolated():
        trainer = trainer_of(metadata.learner)(design)
    if (folder / CHECKPOINT).exists():
        _resume(trainer, folder / CHECKPOINT)
    curves = Curves(design, folder / "tensorboard", trainer.steps_done)
    while not metadata.finished:
        seed = stream_seed(metadata.seed, 1 + trainer.steps_done // length)
        with _isolated():
            losses = trainer.train_stage(min(length, metadata.steps - trainer.steps_done), seed, progress)
        metadata = metadata.model_copy(update={"steps_done": trainer.steps_done, "versions": versions})
        weights = {name: tensor.detach().numpy() for name, tensor in trainer.parameters().items()}
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise InputError("Training diverged. Train into a new folder with a lower learning_rate.")
        saved = SavedPolicy(design, weights)
        saved, figures = trainer.finish(saved) if metadata.finished else (saved, {})
        curves.add(metadata.steps_done, saved, {**losses, **figures})
        if not metadata.finished:
            array_files.write_arrays(folder / CHECKPOINT, trainer.checkpoint())
        array_files.write_arrays(folder / WEIGHTS, saved.weights)
        write_metadata(folder, metadata)
