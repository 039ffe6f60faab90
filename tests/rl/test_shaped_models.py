"""Models trained on the Shaped ids are scored without options, just as they play in those ids."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from mdpnet_agents import Contender, compare, evaluate, record, rl
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.suite import get_task
from mdpnet_agents.suite.task_jobs import play
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import BoundedFeatures, ShapedObservation

PAPER, SLOTS, SEED = "mdpnet/PaperShaped-v0", 150, 4
RUN = {"slots": SLOTS, "seeds": [SEED]}
SHORT = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


def by_hand(act, name=PAPER, **arguments):
    """The drops and the share of repaired actions in a run of the id itself, from empty."""
    env = gym.make(name, start="empty", **arguments)
    (observation, info), totals = env.reset(seed=SEED), np.zeros(2)
    for _ in range(SLOTS):
        observation, _, _, _, info = env.step(act(observation, info["action_mask"]))
        totals += info["penalty"], info["repaired"]
    return pytest.approx(tuple(totals / SLOTS))


def greedy(model):
    def act(observation, mask):
        statistics = model.get_vec_normalize_env()
        seen = statistics.normalize_obs(observation) if statistics else observation
        masks = {"action_masks": mask} if isinstance(model, MaskablePPO) else {}
        return model.predict(seen, deterministic=True, **masks)[0]

    return act


def scored(agent, network="paper", **options):
    row = evaluate(agent, network, **RUN, **options)
    assert not any("single environments" in note for note in row.notes)
    return row.penalty, row.repaired


@pytest.fixture(scope="module")
def model():
    return PPO("MlpPolicy", gym.make(PAPER), **SHORT).learn(32)


@pytest.mark.parametrize(
    ("learner", "preset", "arguments"),
    [
        (PPO, "paper", {"V": 10}),
        (PPO, "paper", {"reward": "frame"}),
        (PPO, "paper", {"actions": "scores"}),
        (PPO, "hidden", {}),
        (DQN, "paper", {}),
        (MaskablePPO, "paper", {}),
        (MaskablePPO, "paper", {"mask": "work-conserving"}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_a_model_and_its_zip_are_scored_as_they_play(learner, preset, arguments, tmp_path):
    name, settings = f"mdpnet/{preset.title()}Shaped-v0", {"buffer_size": 100, "seed": 0} if learner is DQN else SHORT
    model = learner("MlpPolicy", make_vec_env(name, 2, env_kwargs=arguments), **settings).learn(64)
    model.save(tmp_path / "model.zip")
    expected = by_hand(greedy(model), name, **arguments)
    assert scored(model, preset) == expected and scored(tmp_path / "model.zip", preset, V=3) == expected


def test_the_suite_plays_a_model_with_many_heads(tmp_path):
    name = "mdpnet/CellShaped-v0"
    envs = rl.SB3VecEnv(gym.make_vec(name, 2, autoreset_mode="same-step", mask="work-conserving"))
    model = MaskablePPO("MlpPolicy", envs, **SHORT).learn(64)
    model.save(tmp_path / "model.zip")
    expected = by_hand(greedy(model), name, mask="work-conserving")
    for agent in (model, tmp_path / "model.zip"):
        (runs,) = play(agent, evaluation_of(get_task("cell"), True, SLOTS, [SEED]))["runs"]
        assert (*runs["penalty"], *runs["repaired"]) == expected
    assert "Shaped id with other spaces" in play(model, evaluation_of(get_task("paper"), True, SLOTS))["skipped"]


@pytest.mark.parametrize("norm_obs", [True, False])
def test_vec_normalize_on_top_is_used_and_never_silently_lost(norm_obs, tmp_path):
    envs = VecNormalize(make_vec_env(PAPER, 2), norm_obs=norm_obs)
    model, path = PPO("MlpPolicy", envs, **SHORT).learn(64), tmp_path / "model.zip"
    model.save(path)
    expected = by_hand(greedy(model))
    assert scored(model) == expected
    if not norm_obs:
        assert scored(path) == expected
        return
    for lost in (path, PPO.load(path)):
        with pytest.raises((InputError, FileNotFoundError), match="trained with VecNormalize"):
            scored(lost)
    envs.save(tmp_path / "vecnormalize.pkl")
    with pytest.warns(UserWarning, match="sees its observations through"):
        assert scored(path) == expected


def test_recordings_and_commands_need_no_options(model, mdpnet):
    expected = by_hand(greedy(model))
    assert record(model, slots=SLOTS, seed=SEED).drops.sum() / SLOTS == pytest.approx(expected.expected[0])
    model.save("model.zip")
    Path("study.toml").write_text(f'networks = "paper"\nagents = "model.zip"\nslots = {SLOTS}\nseeds = [{SEED}]\n')
    mdpnet("sweep study.toml --out study --workers 1")
    (row,) = csv.DictReader(Path("study/results.csv").read_text().splitlines())
    assert (float(row["penalty"]), float(row["repaired"])) == expected
    mdpnet("watch model.zip --slots 2 --out run.gif")
    assert Path("run.gif").read_bytes().startswith(b"GIF")


def test_other_features_are_not_taken_for_the_shaped_ones():
    bounded = BoundedFeatures(gym.make("mdpnet/Paper-v0"), scale=20)
    box = gym.make(PAPER).observation_space
    lookalike = gym.wrappers.TransformObservation(gym.make(PAPER), abs, gym.spaces.Box(box.low, box.high))
    for env in (bounded, lookalike):
        with pytest.raises(InputError, match=r"pass its settings.*mdpnet/PaperShaped-v0"):
            scored(PPO("MlpPolicy", env))


def test_the_users_own_settings_come_first(tmp_path):
    model = MaskablePPO("MlpPolicy", gym.make(PAPER, mask="work-conserving"), seed=0)
    model.save(path := tmp_path / "model.zip")
    assert one_policy(f"{path}:mask=feasible", problem_of("paper"), 100, "").env_kwargs == {"mask": "feasible"}
    assert scored(Contender(model, {"mask": "feasible"})) == by_hand(greedy(model))
    assert scored(Contender(model, wrappers=[ShapedObservation])) == by_hand(greedy(model), mask="work-conserving")
    for agent in (Contender(model, wrappers=[BoundedFeatures]), f"{path}:features=bounded"):
        with pytest.raises(InputError, match=r"environment's is Box of shape \(19,\)"):
            scored(agent)
    with pytest.raises(InputError, match="Remove features=raw"):
        scored(f"{path}:features=raw")


@pytest.mark.parametrize("action", [3, 2])
def test_a_model_that_drops_everything_is_pointed_to_the_shaped_ids(action):
    model = PPO("MlpPolicy", gym.make("mdpnet/Paper-v0"), seed=0)
    model.policy.action_net.bias.data[action] = 1000  # Both serve the delay queue, and 3 drops each arrival.
    notes = compare({"mine": model}, slots=1000, seeds=[1, 2, 3, 4]).notes
    assert [note.startswith("mine: Nearly every") and PAPER in note for note in notes] == [True] * (action == 3)


def test_a_cleanrl_style_dqn_trains_and_is_scored():
    torch.manual_seed(0)
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.RecordEpisodeStatistics(gym.make(PAPER))])
    space, actions = envs.single_observation_space, envs.single_action_space
    net = torch.nn.Sequential(torch.nn.Linear(space.shape[0], 32), torch.nn.ReLU(), torch.nn.Linear(32, actions.n))
    optimiser = torch.optim.Adam(net.parameters(), 3e-3)
    buffer = ReplayBuffer(400, space, actions, "cpu", handle_timeout_termination=False)
    np.random.seed(0)
    envs.action_space.seed(0)
    (observations, _), losses = envs.reset(seed=0), []
    for step in range(400):
        chosen = envs.action_space.sample()
        following, rewards, terminated, _, infos = envs.step(chosen)
        buffer.add(observations, following, chosen, rewards, terminated, infos)
        observations = following
        if step >= 100:
            batch = buffer.sample(64)
            target = batch.rewards + 0.5 * net(batch.next_observations).detach().max(1, keepdim=True).values
            loss = torch.nn.functional.mse_loss(net(batch.observations).gather(1, batch.actions), target)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            losses.append(loss.item())
    assert np.mean(losses[-30:]) < np.mean(losses[:30])

    def act(observations, mask=None):
        return net(torch.as_tensor(observations)).argmax(-1).numpy()

    assert scored(Contender(act, wrappers=[ShapedObservation], batched=True)) == by_hand(act)
