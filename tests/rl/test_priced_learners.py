"""ppo-lagrangian, recurrent-ppo and learned-index: they learn, resume exactly, and act in compiled code as in torch."""

import json
import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from mdpnet_agents import evaluate, lower_bound, rl
from mdpnet_agents.cli import app
from mdpnet_agents.controllers.base import Setting
from mdpnet_agents.policies.agent import TrainedAgent
from mdpnet_agents.policies.saved import SavedPolicy, read_policy
from mdpnet_agents.rl import trimming
from mdpnet_agents.rl.lagrangian import LagrangianTrainer
from mdpnet_agents.rl.run_plan import on_task
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.suite import get_task
from mdpnet_agents.suite.task_jobs import play
from mdpnet_agents.tasks import frozen
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import ChannelBelief
from mdpnet_env.wrappers.features import Features
from support import ROOT
from support.studies import UNSEEN

TINY = {"envs": 8, "width": 8, "batch_size": 64, "checkpoint_steps": 256}
SMALL = {"envs": 64, "n_steps": 16, "width": 32, "batch_size": 256, "stability_backlog": 3}
TWO_QUEUES = {
    "renewal_probability": 0.02,
    "buffer": 6,
    "delay_queues": [{"arrivals": 0.5, "channel": 0.6, "max_backlog": 1}],
    "stability_queues": [{"arrivals": 0.3, "channel": 0.6}],
}
TWO_SERVERS = {**TWO_QUEUES, "servers": 2, "stability_queues": [{"arrivals": 0.3, "channel": 0.5, "count": 3}]}
pytestmark = pytest.mark.filterwarnings("ignore:The policy may exceed")
FADING = {"mean": 0.6, "burst": 10}
HIDDEN = {
    **TWO_QUEUES,
    "channel_state": "hidden",
    "delay_queues": [{"arrivals": 0.4, "channel": FADING, "max_backlog": 1}],
    "stability_queues": [{"arrivals": 0.15, "channel": FADING}],
}


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr("mdpnet_agents.rl.curve_logging.SLOTS", 1000)


def contents(folder):
    return {name: (folder / name).read_bytes() for name in ("policy.json", "weights.npz")}


def scored(agent, network):
    return evaluate(agent, network, slots=50_000, seeds=[1, 2, 3, 4])


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    return rl.train("ppo-lagrangian", TWO_QUEUES, out=tmp_path_factory.mktemp("run"), steps=200_000, settings=SMALL)


def test_it_learns_to_come_near_the_bound_within_its_limit_and_budget(learnt):
    result, bound = scored(learnt, TWO_QUEUES), lower_bound(TWO_QUEUES, stability_backlog=3).value
    assert result.stability_backlog <= 3.03 and result.delay_backlog[0] <= 1.01
    assert bound * 0.97 < result.penalty < bound * 1.25 < scored("random", TWO_QUEUES).penalty


def test_the_prices_are_kept_and_logged(learnt):
    events = EventAccumulator(str(learnt / "tensorboard")).Reload()
    limit, queue = np.load(learnt / "weights.npz")["prices"]
    assert 0 < limit < 1 and 0 < queue < 3
    assert all(events.Scalars(f"train/{tag}") for tag in ("limit_price", "budget_price", "drop_bias"))


def test_trimming_brings_a_policy_that_admits_too_much_inside(learnt):
    def played(saved):
        return scored(TrainedAgent(Setting(problem_of(TWO_QUEUES), 100.0, False), saved), TWO_QUEUES)

    loose = trimming.biased(read_policy(learnt), (-12.0, 0.0))
    mended, (dropping, _) = trimming.trimmed(loose)
    before, after = played(loose), played(mended)
    assert max(before.stability_backlog / 3, before.delay_backlog[0]) > 1.1
    assert max(after.stability_backlog / 3, after.delay_backlog[0]) <= 1.01 and dropping > 0


def test_a_budget_that_cannot_be_met_is_named(tmp_path):
    with pytest.warns(UserWarning, match="may exceed its budget"):
        rl.train("ppo-lagrangian", TWO_QUEUES, out=tmp_path, steps=256, settings=TINY | {"stability_backlog": 0.01})


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [("learned-index", {"width": 4096, "depth": 16}), ("recurrent-ppo", {"envs": 2**16, "memory": 2048})],
)
def test_a_policy_or_a_rollout_that_is_too_large_is_refused(tmp_path, algorithm, settings):
    with pytest.raises(InputError, match="the limit is"):
        rl.train(algorithm, out=tmp_path, settings=settings)


def test_the_recurrent_learner_learns_with_hidden_channels(tmp_path):
    settings = SMALL | {"memory": 8, "stability_backlog": 8}
    result = scored(rl.train("recurrent-ppo", HIDDEN, out=tmp_path, steps=200_000, settings=settings), HIDDEN)
    assert result.stability_backlog <= 8.08 and result.delay_backlog[0] <= 1.01
    assert result.penalty < 0.8 * scored("random", HIDDEN).penalty


def test_the_index_learns_from_random_networks_to_play_another(tmp_path):
    settings = {"checkpoint_steps": 9600, "batch_size": 512}
    trained = rl.train("learned-index", out=tmp_path / "trained", steps=96_000, settings=settings)
    untrained = rl.train("learned-index", out=tmp_path / "untrained", steps=48, settings={"learning_rate": 1e-9})
    ours, first, computed = (scored(agent, "hidden") for agent in (trained, untrained, "index"))
    assert ours.delay_backlog[0] <= 1.01 * 1.5 and ours.stability_backlog <= 46
    assert ours.adjusted_penalty < 1.5 * computed.adjusted_penalty < first.adjusted_penalty


@pytest.mark.parametrize(
    ("algorithm", "network"),
    [("ppo-lagrangian", "bursty"), ("ppo-lagrangian", UNSEEN), ("recurrent-ppo", UNSEEN), ("learned-index", "paper")],
)
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, algorithm, network):
    def stop(done):
        if done > 0.6:
            raise KeyboardInterrupt

    arguments = {"steps": 1024, "settings": TINY}
    with pytest.raises(KeyboardInterrupt):
        rl.train(algorithm, network, out=tmp_path / "stopped", progress=stop, **arguments)
    assert 0 < json.loads((tmp_path / "stopped" / "policy.json").read_text())["steps_done"] < 1024
    resumed, unbroken = (rl.train(algorithm, network, out=tmp_path / run, **arguments) for run in ("stopped", "whole"))
    assert contents(resumed) == contents(unbroken)


@pytest.mark.parametrize(
    ("algorithm", "network", "settings"),
    [
        ("ppo-lagrangian", TWO_QUEUES, {}),
        ("ppo-lagrangian", HIDDEN, {}),
        ("recurrent-ppo", HIDDEN, {}),
        ("recurrent-ppo", TWO_SERVERS, {"embedding": 4}),
    ],
)
def test_torch_and_the_compiled_policy_agree(tmp_path, algorithm, network, settings):
    design = read_policy(rl.train(algorithm, network, out=tmp_path, steps=1, settings=TINY | settings)).design
    trainer, metadata = LagrangianTrainer(design), design.metadata
    for tensor in trainer.module.parameters():
        tensor.data.normal_(0, 0.5)
    weights = {name: tensor.detach().numpy() for name, tensor in trainer.parameters().items()}
    agent = TrainedAgent(Setting(problem_of(network), 100.0, metadata.actions == "multi"), SavedPolicy(design, weights))
    agent._sampling = False
    env = gym.make("mdpnet/Paper-v0", network=network, actions=metadata.actions, mask=metadata.mask)
    env = ChannelBelief(env) if metadata.features == "beliefs" else env
    (observation, info), state, actions = env.reset(seed=0), torch.zeros(1, metadata.memory), set()
    for _ in range(200):
        features = torch.from_numpy(Features(design.table, design.space.low)(observation[None]))
        inputs, (state,) = trainer.module.read(features[None], state)
        logs = trainer.module.log_chances(inputs[0], features, torch.as_tensor(info["action_mask"][None]).bool())
        action, _ = agent.predict(observation[: design.config.dynamics.layout.size])
        assert np.ravel(action).tolist() == logs[0].argmax(dim=-1).tolist()
        actions.add(str(action))
        observation, _, _, _, info = env.step(env.action_space.sample(None) if len(actions) < 2 else action)
    assert len(actions) > 2


def test_a_task_gives_its_network_and_budget_and_unseen_ones_are_not_trained_on():
    task = get_task("paper-tight")
    assert on_task("ppo-lagrangian", task.name, "paper", {"width": 8}) == (
        task.network,
        {"stability_backlog": 6, "width": 8},
    )
    assert on_task("dqn", "fading", "paper", None) == (get_task("fading").network, None)
    assert on_task("learned-index", "unseen-1", "paper", None) == ("paper", None)
    with pytest.raises(InputError, match="must not be trained on"):
        on_task("ppo-lagrangian", "unseen-1", "paper", None)
    with pytest.raises(InputError, match="not both"):
        on_task("ppo-lagrangian", "paper", "delay", None)


def test_train_prints_the_score_on_its_task(tmp_path, monkeypatch):
    stored = frozen._frozen
    short = {name: frozen.Task(**vars(one) | {"slots": 2000, "seeds": 4}) for name, one in stored(frozen.FILE).items()}
    monkeypatch.setattr(frozen, "_frozen", lambda path: short if path == frozen.FILE else stored(path))
    settings = ",".join(f"{key}={value}" for key, value in TINY.items())
    arguments = ["--task", "paper-tight", "--steps", "256", "--set", settings, "--out", str(tmp_path)]
    result = CliRunner().invoke(app, ["train", "ppo-lagrangian", *arguments])
    assert result.stdout.strip() == str(tmp_path) and read_policy(tmp_path).design.metadata.stability_backlog == 6
    assert "paper-tight" in result.stderr.partition("Score it: mdpnet suite")[0]
    with pytest.raises(InputError, match="plain torch"):
        rl.load(tmp_path)


@pytest.mark.parametrize(("name", "most"), [("paper-tight", 0.2), ("hidden", 0.3)])
def test_the_example_learns(name, most):
    """Dropping every packet would cost 0.4 and 0.35."""
    example, task = runpy.run_path(str(ROOT / "examples" / "constrained_ppo.py")), get_task(name)
    (runs,) = play(example["train"](task, 250_000, 0), evaluation_of(task, True, 3000, range(8)))["runs"]
    assert np.mean(runs["adjusted_penalty"]) < most
