"""A stable-baselines3 model is scored as it plays in the environment that it was trained in, or the user is told."""

import functools
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers as standard
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from mdpnet_agents import Contender, evaluate, record
from mdpnet_agents.jobs.packing import pack_agent
from mdpnet_agents.registry.resolve import one_policy
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.suite import get_task, list_tasks
from mdpnet_agents.suite.entries import NoPolicyError, policies_for
from mdpnet_agents.suite.task_jobs import Planner, play
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import DictObservation, ShapedObservation

pytestmark = pytest.mark.filterwarnings("error::UserWarning:mdpnet_agents")

SLOTS, SEEDS = 60, [3, 4]
SHORT = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
SMALL = {"buffer_size": 32}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("my_wrappers", None)


def make(**arguments):
    return gym.make("mdpnet/Paper-v0", **arguments)


def tiny(kind, env, **settings):
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    policy = "MlpLstmPolicy" if kind is RecurrentPPO else policy
    return kind(policy, env, seed=0, policy_kwargs={"net_arch": [16]}, **settings)


def by_hand(model, envs=None):
    """The drops and the backlog of each seed, in the model's own environment with all its wrappers."""
    envs, runs = envs or model.get_env(), []
    for seed in SEEDS:
        envs.seed(seed)
        observation, state, totals = envs.reset(), None, np.zeros(2)
        for slot in range(SLOTS):
            waiting = envs.get_attr("unwrapped")[0]._observation[11:14].sum()
            action, state = model.predict(observation, state, np.array([slot == 0]), deterministic=True)
            observation, _, _, infos = envs.step(action)
            totals += infos[0]["penalty"], waiting
        runs.append(totals / SLOTS)
    return pytest.approx(np.array(runs).T)


def scored(agent):
    per_seed = evaluate(agent, slots=SLOTS, seeds=SEEDS).per_seed
    return np.array([per_seed["penalty"], per_seed["stability_backlog"]])


def in_the_suite(agent):
    task = get_task("paper")
    (policy,) = Planner(True, (), False).plan(agent, task)
    return play(getattr(policy, "given", policy), evaluation_of(task, True, SLOTS, SEEDS))


def logarithm(env):
    space = env.observation_space
    return standard.TransformObservation(env, np.log1p, gym.spaces.Box(0, np.log1p(space.high), dtype=np.float64))


def one_part_scaled(env):
    space = gym.spaces.Dict({**env.observation_space, "delay_backlog": gym.spaces.Box(0, 100, (1,), np.float64)})
    return standard.TransformObservation(env, lambda seen: seen | {"delay_backlog": 10 * seen["delay_backlog"]}, space)


def rescaled(env):
    return standard.RescaleAction(env, np.float32(0), np.float32(1))


@pytest.mark.parametrize(
    ("name", "actions", "kept", "lost"),
    [
        ("observation_space", "discrete", [], logarithm),
        ("observation_space", "discrete", [DictObservation], one_part_scaled),
        ("action_space", "scores", [], rescaled),
        ("action_space", "scores", [], standard.ClipAction),
    ],
)
def test_a_lost_wrapper_is_told_by_the_bounds(name, actions, kept, lost):
    env = lost(functools.reduce(lambda env, wrapper: wrapper(env), kept, make(actions=actions)))
    if lost is standard.ClipAction:  # stable-baselines3 refuses its infinite bounds.
        env.action_space = gym.spaces.Box(-5, 5, env.action_space.shape)
    model = tiny(PPO, env)
    for agent in (model, lambda: model):
        with pytest.warns(UserWarning, match=f"{name} has other bounds.*wrappers="):
            scored(Contender(agent, {"actions": actions}, kept))
    model.save("model.zip")
    assert name in in_the_suite("model.zip:features=dict" if kept else "model.zip")["notes"][0]
    if lost is not standard.ClipAction:
        assert scored(Contender(model, wrappers=[*kept, lost])) == by_hand(model)


WRAPPERS = """
import pickle, gymnasium as gym

def frozen(env):
    env = gym.wrappers.NormalizeObservation(env)
    with open("statistics.bin", "rb") as file:
        env.obs_rms, env.update_running_mean = pickle.load(file), False
    return env

listed = [gym.Wrapper, frozen]
"""


def test_wrappers_and_their_statistics_can_follow_a_files_name(tmp_path):
    model = tiny(PPO, env := standard.NormalizeObservation(make()), **SHORT).learn(16)
    env.update_running_mean = False
    model.save("model.zip")
    Path("statistics.bin").write_bytes(pickle.dumps(env.obs_rms))
    Path("my_wrappers.py").write_text(WRAPPERS)
    expected, name = by_hand(model), "model.zip:wrappers=my_wrappers:frozen"
    assert scored(name) == expected and scored("model.zip:wrappers=my_wrappers:listed") == expected
    (runs,) = in_the_suite(name)["runs"]
    assert np.array([runs["penalty"], runs["stability_backlog"]]) == expected
    packed = pack_agent(name, {}, ["statistics.bin"], tmp_path)
    Path("my_wrappers.py").unlink()
    with packed.unpacked(None):
        assert scored(packed.name) == expected
    with pytest.warns(UserWarning, match="observation_space has other bounds"):
        assert scored("model.zip") != expected
    with pytest.warns(UserWarning, match="without the statistics of training"):
        scored(Contender(model, wrappers=[standard.NormalizeObservation]))
    with pytest.raises(InputError, match="must be module:attribute"):
        scored("model.zip:wrappers=frozen")


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_bounds_that_say_nothing_new_raise_no_warning():
    for env in (make(V=3), standard.DtypeObservation(make(), np.float32)):
        assert scored(model := tiny(PPO, env)) == by_hand(model)
    for task in list_tasks():
        env = task.make_env()
        env.reset(seed=1)  # An unseen task draws another network.
        agent = type("Model", (), {"observation_space": env.observation_space, "action_space": env.action_space})()
        one_policy(agent, problem_of(task.network), 100, "")


def scaled_reward(env):
    return standard.TransformReward(env, lambda reward: reward / 100)


def translating(space, convert):
    return lambda env: standard.TransformAction(env, convert, space)


@pytest.mark.parametrize(
    ("actions", "wrapper"),
    [
        ("scores", scaled_reward),
        ("multi", scaled_reward),
        ("discrete", translating(gym.spaces.Box(-1, 1, (10,)), np.argmax)),
        ("discrete", translating(gym.spaces.Box(-1, 1, (5,)), lambda scores: 2 * np.argmax(scores))),
        ("scores", translating(gym.spaces.Box(-2, 2, (5,)), lambda scores: scores / 2)),
        ("scores", translating(gym.spaces.Discrete(5), lambda at: np.eye(5)[at])),
        ("discrete", translating(gym.spaces.MultiDiscrete([5, 2]), lambda pair: 2 * pair[0] + pair[1])),
    ],
)
def test_the_form_of_action_is_found_beneath_a_users_wrapper(actions, wrapper):
    model = tiny(PPO, wrapper(make(actions=actions)))
    assert scored(Contender(model, wrappers=[wrapper])) == by_hand(model)


class WithAnotherNetwork(PPO):
    def _get_torch_save_params(self):
        self.curiosity, self.price = torch.nn.Linear(1, 1), torch.ones(1)
        return ["policy", "curiosity"], ["price"]


@pytest.mark.parametrize(
    ("kind", "actions", "settings"),
    [
        (PPO, "scores", {"use_sde": True}),
        (A2C, "scores", {"use_sde": True}),
        (SAC, "scores", {"use_sde": True, **SMALL}),
        (ARS, "discrete", {"zero_policy": False}),
        (ARS, "scores", {"zero_policy": False}),
        (TRPO, "multi", {}),
        (RecurrentPPO, "discrete", {}),
        (WithAnotherNetwork, "discrete", {}),
        (QRDQN, "discrete", SMALL),
        (
            DQN,
            "discrete",
            {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}, **SMALL},
        ),
        (DQN, "discrete", {"n_steps": 3, **SMALL}),
        *((kind, "scores", SMALL) for kind in (TD3, DDPG, TQC, CrossQ)),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_the_zip_of_every_algorithm_scores_as_its_model_plays(kind, actions, settings):
    model = tiny(kind, make(actions=actions), **settings)
    model.save("model.zip")
    assert scored("model.zip") == by_hand(model)


@pytest.mark.parametrize(
    ("kind", "settings", "period"),
    [
        (PPO, {"sde_sample_freq": 4}, 4),
        (PPO, {"n_steps": 6, "batch_size": 6}, 6),
        (SAC, {"train_freq": 3, **SMALL}, 3),
    ],
)
def test_gsde_noise_is_drawn_for_each_seed_and_period(kind, settings, period):
    actions = []

    def still(env):
        """The observation never changes, so an action changes only with the noise."""
        env = standard.TransformAction(env, lambda action: actions.append(action) or action, None)
        return standard.TransformObservation(env, lambda seen: np.full_like(seen, 0.01), None)

    model = tiny(kind, make(actions="scores"), use_sde=True, **settings)
    model.save("model.zip")
    for agent in (model, "model.zip"):
        actions.clear()
        evaluate(Contender(agent, {"actions": "scores"}, [still]), slots=12, seeds=2, deterministic=False)
        runs = np.reshape(actions, (12, 2, -1))
        assert (runs[:, 0] != runs[:, 1]).any(axis=1).all()
        changed = (runs[1:] != runs[:-1]).any(axis=2)
        assert changed.tolist() == [[slot % period == 0] * 2 for slot in range(1, 12)]


def stacking(envs):
    return VecFrameStack(envs, 4)


@pytest.mark.parametrize("features", ["raw", "dict"])
@pytest.mark.parametrize("order", [[stacking], [VecNormalize, stacking], [stacking, VecNormalize]])
def test_stacked_frames_are_scored_with_their_statistics(order, features):
    own = [DictObservation] if features == "dict" else []
    envs = DummyVecEnv([lambda: DictObservation(make()) if own else make()])
    model = tiny(PPO, functools.reduce(lambda envs, wrapper: wrapper(envs), order, envs), **SHORT).learn(16)
    model.save("model.zip")
    name = f"model.zip:features={features}"
    if statistics := model.get_vec_normalize_env():
        statistics.training = False
        statistics.save("statistics.pkl")
        name += ",normalize=statistics.pkl"
    expected = by_hand(model)
    assert scored(Contender(model, wrappers=own)) == expected and scored(f"{name},stack=4") == expected
    for wrong in (name, f"{name},stack=2"):
        with pytest.raises(InputError, match=r"VecFrameStack.*stack=N"):
            scored(wrong)
    if not own:
        stack = functools.partial(standard.FrameStackObservation, stack_size=4, padding_type="zero")
        agent = Contender(model, wrappers=[stack, standard.FlattenObservation])
        if order[0] is stacking:
            assert scored(agent) == expected
        else:
            with pytest.raises(InputError, match="pass no wrapper that stacks"):
                scored(agent)


def test_a_shaped_model_is_recognised_beneath_its_stack():
    model = tiny(PPO, stacking(DummyVecEnv([lambda: ShapedObservation(make(reward="frame"))])))
    model.save("model.zip")
    name = "model.zip:stack=4,reward=frame,wrappers=mdpnet_env.wrappers:ShapedObservation"
    assert scored(model) == by_hand(model) and scored(name) == by_hand(model)


def test_lost_statistics_are_noticed_under_a_stack_and_for_ars():
    envs = DummyVecEnv([lambda: make(actions="scores", max_episode_steps=8)])
    tiny(SAC, VecNormalize(stacking(envs)), **SMALL).learn(8).save("stacked.zip")
    tiny(ARS, VecNormalize(envs), n_delta=2).learn(1).save("ars.zip")
    for name in ("stacked.zip:stack=4", "ars.zip"):
        with pytest.raises(InputError, match="was trained with VecNormalize"):
            scored(name)


def test_a_name_without_zip_loads_wherever_a_zip_does():
    model = tiny(PPO, DictObservation(make()))
    for name in ("paper_v1.2", "paper_v1.3", "plain"):
        model.save(name)
    Path("paper_v1.log").write_text("words")
    np.savez("paper_v1.npz", data=[1])
    for name in ("paper_v1.2", "./paper_v1.2", "paper_v1.*", "plain"):
        assert scored(f"{name}:features=dict") == by_hand(model)
    assert scored(Contender(Path("paper_v1.2"), wrappers=[DictObservation])) == by_hand(model)
    assert len(policies_for("{task}_v1.*:features=dict", get_task("paper"))) == 2
    (runs,) = in_the_suite("{task}_v1.2:features=dict")["runs"]
    assert np.array([runs["penalty"], runs["stability_backlog"]]) == by_hand(model)
    with pytest.raises(NoPolicyError):
        policies_for("{task}_v1.2:features=dict", get_task("fading"))


def test_the_statistics_of_a_dotted_name_are_its_own():
    model = tiny(PPO, envs := VecNormalize(DummyVecEnv([make])), **SHORT).learn(16)
    model.save("ppo_v1.2")
    envs.save("ppo_v1_vecnormalize.pkl")
    with pytest.raises(InputError, match="no file of its statistics"):
        record("ppo_v1.2", slots=1)
    envs.save("ppo_v1.2_vecnormalize.pkl")
    with pytest.warns(UserWarning, match=r"through ppo_v1\.2_vecnormalize"):
        record("ppo_v1.2", slots=1)


@pytest.mark.parametrize(("kind", "name"), [(PPO, "DiamondShaped"), (A2C, "PaperShaped")])
def test_a_stock_actor_plays_as_its_predict_does_without_calling_it(kind, name, monkeypatch):
    env = gym.make(f"mdpnet/{name}-v0")
    model, network = kind("MlpPolicy", env, seed=0), env.unwrapped.network
    torch.nn.init.normal_(model.policy.action_net.weight)
    plain = Contender(lambda seen: model.predict(seen, deterministic=True)[0], wrappers=[ShapedObservation])
    expected = record(plain, network, slots=300).proposed_actions
    with monkeypatch.context() as patch:
        patch.setattr(type(model.policy), "predict", None)
        assert (record(model, network, slots=300).proposed_actions == expected).all()
    assert len(np.unique(expected, axis=0)) > 2
    torch.nn.init.constant_(model.policy.action_net.bias, np.nan)
    with pytest.raises(ValueError, match="logits"):
        evaluate(model, network, slots=10, seeds=2)
