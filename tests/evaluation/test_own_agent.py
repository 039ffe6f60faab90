"""A user's own agent, in every form, is scored on the true network exactly as a hand-written loop scores it."""

import contextlib
import csv
import functools
import json
import re
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mdpnet_agents import Contender, compare, evaluate, record
from mdpnet_agents.sweeps.run import run_sweep
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import BoundedFeatures, ChannelBelief, DictObservation, ScaledReward

PAPER = "mdpnet/Paper-v0"
TERMS = {"slots": 150, "seeds": [3, 4]}


def metrics(agent, **terms):
    result = evaluate(agent, **{**TERMS, **terms})
    return np.array([result.per_seed[name] for name in ("penalty", "stability_backlog", "reward")])


def by_hand(act, **arguments):
    """`act` takes the raw observation and the mask. The reward is the default one, whatever the arguments."""
    columns = []
    for seed in TERMS["seeds"]:
        env = gym.make(PAPER, **arguments)
        observation, info = env.reset(seed=seed)
        totals = np.zeros(3)
        for _ in range(TERMS["slots"]):
            waiting = observation[11:].sum()
            observation, reward, _, _, info = env.step(act(observation, info["action_mask"].astype(bool)))
            totals += info["penalty"], waiting, reward
        columns.append(totals / TERMS["slots"])
    return np.array(columns).T


def longest(observation, mask=None):
    return 2 * (1 + int(np.argmax(observation[[9, 11, 12, 13]] * observation[4:8]))) + int(observation[9] >= 2)


class Batched:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.array([longest(one) for one in observation]), None


class Single:
    def __init__(self, env, seed):
        assert env.action_space.n == 10 and isinstance(seed, int)

    def predict(self, observation):
        return longest(observation), None


@pytest.mark.parametrize(
    "agent",
    [
        longest,
        Batched(),
        Single,
        lambda: longest,
        [longest, Batched()],
        Contender(lambda observation: divmod(longest(observation), 2), {"actions": "multi"}),
        Contender(lambda parts: longest(np.concatenate(list(parts.values()))), wrappers=[DictObservation]),
        Contender(longest, {"reward": "penalty", "V": 1, "start": "empty", "network": "paper"}),
        Contender(longest, {"reward": "frame", "max_episode_steps": 150}, [ScaledReward]),
        Contender(
            lambda doubled: longest(doubled / 2),
            wrappers=[lambda env: gym.wrappers.TransformObservation(env, lambda seen: 2 * seen, None)],
        ),
    ],
)
def test_every_form_of_one_policy_scores_as_by_hand(agent):
    np.testing.assert_allclose(metrics(agent), by_hand(longest))


def test_each_agent_gets_its_own_kind_of_mask():
    def first(observation, action_masks):
        return int(np.argmax(action_masks))

    table = compare({kind: Contender(first, {"mask": kind}) for kind in ("feasible", "work-conserving")}, **TERMS)
    for row in table:
        np.testing.assert_allclose(row.per_seed["stability_backlog"], by_hand(first, mask=row.agent)[1])
    assert table["feasible"].stability_backlog > 2 * table["work-conserving"].stability_backlog


def test_a_list_of_policies_is_one_row():
    agents = [longest, lambda observation: 1]
    row = compare({"mine": agents, "ssp": "ssp"}, **TERMS)["mine"]
    assert row.per_policy["penalty"].tolist() == pytest.approx([metrics(agent)[0].mean() for agent in agents])
    assert row.penalty == pytest.approx(row.per_policy["penalty"].mean())


def test_an_online_learner_observes_every_slot_with_its_own_reward():
    class Learner(Batched):
        def __init__(self):
            self.slots = []

        def observe(self, observation, action, reward, next_observation, info):
            self.slots.append((observation, reward, next_observation, info["penalty"]))

    learner = Learner()
    result = evaluate(Contender(learner, {"reward": "penalty"}), **TERMS)
    before, rewards, after, penalties = map(np.array, zip(*learner.slots, strict=True))
    np.testing.assert_array_equal(before[1:], after[:-1])
    np.testing.assert_array_equal(rewards, -penalties)
    np.testing.assert_allclose(penalties.mean(axis=0), result.per_seed["penalty"])


def test_state_is_passed_back_and_the_episode_starts_once():
    calls = []

    class Counter:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            calls.append((state, episode_start.tolist(), deterministic))
            return np.zeros(len(observation), dtype=int), (state or 0) + 1

    evaluate(Counter(), slots=10_002, seeds=2, deterministic=False)  # Longer than an id's time limit.
    assert calls == [(None, [True] * 2, False), *((slot, [False] * 2, False) for slot in range(1, 10_002))]


def test_a_wrapper_that_lies_cannot_change_what_is_scored():
    class Flatterer(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=777)

        def step(self, action):
            observation, _, _, _, info = self.env.step(action)
            observation[9:] = info["costs"][:] = 0
            return observation, 1.0, False, True, info | {"penalty": 0.0}

    np.testing.assert_allclose(metrics(Contender(lambda _: 2, wrappers=[Flatterer])), by_hand(lambda *_: 2))


def test_module_attribute_is_found_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "my_policies.py").write_text("def always_drop(observation):\n    return 1\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    np.testing.assert_allclose(metrics("my_policies:always_drop"), by_hand(lambda *_: 1))
    with pytest.raises(InputError, match="Did you mean 'always_drop'"):
        metrics("my_policies:always")


def untrained(kind, env, policy="MlpPolicy", **arguments):
    """Its actions depend on every input, which is all that these tests need."""
    return kind(policy, env, seed=0, policy_kwargs={"net_arch": [16]}, **arguments)


@pytest.mark.parametrize(
    ("kind", "arguments", "options"),
    [
        (PPO, {}, ""),
        (A2C, {"actions": "multi"}, ""),
        (PPO, {"actions": "scores"}, ""),
        (DQN, {}, ":features=bounded,scale=7"),
        (PPO, {}, ":features=dict"),
        (MaskablePPO, {"mask": "work-conserving"}, ":mask=work-conserving"),
    ],
)
def test_a_model_and_its_zip_score_as_by_hand(tmp_path, kind, arguments, options):
    wrappers = [DictObservation] * ("dict" in options) + [lambda env: BoundedFeatures(env, 7)] * ("bounded" in options)
    env = wrappers[0](gym.make(PAPER, **arguments)) if wrappers else gym.make(PAPER, **arguments)
    model = untrained(kind, env, "MultiInputPolicy" if "dict" in options else "MlpPolicy")
    model.save(tmp_path / "model.zip")

    def act(observation, mask):
        masks = {"action_masks": mask} if kind is MaskablePPO else {}
        return model.predict(env.observation(observation) if wrappers else observation, deterministic=True, **masks)[0]

    expected = by_hand(act, **arguments)
    np.testing.assert_allclose(metrics(Contender(model, arguments, wrappers)), expected)
    np.testing.assert_allclose(metrics(f"{tmp_path / 'model.zip'}{options}"), expected)


def trained(kind, wrapper=lambda env: env, **normalisation):
    envs = DummyVecEnv([lambda: wrapper(gym.make(PAPER))])
    envs = VecNormalize(envs, **normalisation) if normalisation else envs
    return untrained(kind, envs, **({"buffer_size": 64} if kind is DQN else {"n_steps": 64})).learn(64), envs


@pytest.fixture(scope="module")
def normalised():
    """A model, its VecNormalize, and its metrics by hand."""
    model, envs = trained(PPO, norm_obs=True)
    mean, deviation = envs.obs_rms.mean.copy(), np.sqrt(envs.obs_rms.var + 1e-8)
    act = functools.partial(model.predict, deterministic=True)
    return model, envs, by_hand(lambda seen, _: act(np.clip((seen - mean) / deviation, -10, 10))[0])


@pytest.mark.parametrize(
    ("zip_name", "file_name"),
    [
        ("model.zip", "vec_normalize.pkl"),
        ("rl_model_64_steps.zip", "rl_model_vecnormalize_64_steps.pkl"),
        ("best_model.zip", "mdpnet-Paper-v0/vecnormalize.pkl"),
        ("rl_model_64_steps.zip", "mdpnet/Paper-v0/vecnormalize.pkl"),
    ],
)
def test_vec_normalize_is_found_applied_and_never_updated(normalised, tmp_path, zip_name, file_name):
    (model, envs, expected), path = normalised, tmp_path / zip_name
    model.save(path)
    (tmp_path / file_name).parent.mkdir(parents=True, exist_ok=True)
    envs.save(tmp_path / file_name)
    np.testing.assert_allclose(metrics(model), expected)
    with pytest.warns(UserWarning, match=f"through .*{file_name}"):
        np.testing.assert_allclose(metrics(path), expected)


def test_missing_statistics_stop_the_run_and_the_advice_works(normalised, tmp_path):
    (model, envs, expected), path = normalised, tmp_path / "model.zip"
    model.save(path)
    (tmp_path / "another_model").mkdir()
    envs.save(tmp_path / "another_model/vecnormalize.pkl")
    envs.save(file := tmp_path / "stats.pkl")
    with pytest.raises(InputError, match=r"trained with VecNormalize.*normalize=FILE.*normalize=false.*stats\.pkl"):
        metrics(path)
    np.testing.assert_allclose(metrics(f"{path}:normalize={file}"), expected)
    assert not np.allclose(metrics(f"{path}:normalize=false"), expected)
    with pytest.raises(InputError, match=r"no longer has it.*VecNormalize\.load"):
        metrics(PPO.load(path))
    np.testing.assert_allclose(metrics(PPO.load(path, env=VecNormalize.load(file, envs.venv))), expected)


def test_a_sweep_finds_the_statistics_or_fails(normalised, tmp_path):
    model, envs, expected = normalised
    (tmp_path / "run").mkdir()
    model.save(tmp_path / "run/best_model.zip")
    study = {"networks": ["paper"], "agents": ["run/best_model.zip"], **TERMS}
    (tmp_path / "study.json").write_text(json.dumps(study))
    run_sweep(tmp_path / "study.json", tmp_path / "out", workers=1)
    assert "trained with VecNormalize" in (tmp_path / "out/results.csv").read_text()
    (tmp_path / "run/mdpnet-Paper-v0").mkdir()
    envs.save(tmp_path / "run/mdpnet-Paper-v0/vecnormalize.pkl")
    run_sweep(tmp_path / "study.json", tmp_path / "out", workers=1)
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert [float(row["reward"]) for row in rows] == pytest.approx(expected[2])


@pytest.mark.parametrize("features", ["raw", "bounded"])
@pytest.mark.parametrize("kind", [PPO, DQN])
@pytest.mark.parametrize("normalisation", [{}, {"norm_obs": False}, {"norm_obs": True}], ids=str)
def test_a_zip_tells_whether_it_needs_statistics(tmp_path, kind, features, normalisation):
    wrapper = BoundedFeatures if features == "bounded" else gym.Wrapper
    trained(kind, wrapper, **normalisation)[0].save(tmp_path / "model.zip")
    stop = (
        pytest.raises(InputError, match="VecNormalize") if normalisation.get("norm_obs") else contextlib.nullcontext()
    )
    with stop:
        evaluate(f"{tmp_path / 'model.zip'}:features={features}", slots=1)


def test_another_models_statistics_are_not_applied(normalised, tmp_path):
    model = trained(PPO)[0]
    model.save(tmp_path / "model.zip")
    normalised[1].save(tmp_path / "vecnormalize.pkl")
    np.testing.assert_allclose(metrics(tmp_path / "model.zip"), metrics(model))


def test_a_dqn_zip_explores_as_its_model_does_when_sampled(tmp_path):
    model = untrained(DQN, gym.make(PAPER), buffer_size=1)
    model.exploration_rate = 0.5
    model.save(tmp_path / "model.zip")
    np.random.seed(0)
    for deterministic, changed in ((True, 0), (False, 0.5 * 0.9)):  # One random action in ten is the greedy one.
        run = record(tmp_path / "model.zip", slots=1000, deterministic=deterministic)
        greedy = model.predict(run.observations, deterministic=True)[0]
        assert np.mean(run.proposed_actions != greedy) == pytest.approx(changed, rel=0.12)


def test_sampling_a_zip_on_the_command_line_repeats(mdpnet, tmp_path):
    untrained(PPO, gym.make(PAPER)).save(tmp_path / "model.zip")
    line = "compare model.zip --slots 50 --seeds 1,2 --csv"
    assert mdpnet(f"{line} --sample") == mdpnet(f"{line} --sample") != mdpnet(line)


def test_a_zip_can_see_channel_beliefs(tmp_path):
    model = untrained(PPO, BoundedFeatures(ChannelBelief(gym.make("mdpnet/Hidden-v0"))))
    model.save(tmp_path / "model.zip")
    agents = (
        Contender(model, wrappers=[ChannelBelief, BoundedFeatures]),
        f"{tmp_path}/model.zip:belief=true,features=bounded",
    )
    np.testing.assert_array_equal(*(record(agent, "hidden", slots=100).actions for agent in agents))


@pytest.mark.parametrize("agent", ["ssp", longest])
@pytest.mark.parametrize(
    "arguments", [{"reward": "bogus"}, {"mask": "none"}, {"actions": "flat"}, {"virtual_weight": -1}, {"strict": 2}]
)
def test_bad_environment_arguments_are_refused_on_every_path(agent, arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        evaluate(Contender(agent, arguments), **TERMS)


def test_strict_holds_for_a_compiled_agent():
    assert evaluate("ppo", slots=2000, seeds=[1]).repaired > 0
    with pytest.raises(InputError, match="strict=True"):
        evaluate(Contender("ppo", {"strict": True}), slots=2000, seeds=[1])


@pytest.mark.parametrize(
    ("agent", "key", "overruled", "harmless"),
    [
        (longest, "network", "fading", "paper"),
        ("priority", "start", "random", "empty"),
        (longest, "max_episode_steps", 5, -1),
        (longest, "render_mode", "ansi", None),
        ("random", "mask", "work-conserving", "feasible"),
        ("priority", "actions", "scores", "multi"),
    ],
)
def test_an_overruled_argument_warns_and_changes_nothing(agent, key, overruled, harmless):
    with warnings.catch_warnings(action="error"):
        expected = metrics(Contender(agent, {key: harmless}))
    with pytest.warns(UserWarning, match=f"{key}=.* is ignored"):
        np.testing.assert_array_equal(metrics(Contender(agent, {key: overruled})), expected)


def test_a_function_gets_deterministic_unless_it_is_bound():
    def act(observation, deterministic=None):
        return int(deterministic)

    assert record(act, slots=1, deterministic=False).proposed_actions == [0]
    assert record(functools.partial(act, deterministic=False), slots=1).proposed_actions == [0]
    assert record(act, slots=1).proposed_actions == [1]


class Tianshou(torch.nn.Module):
    """The interface of Tianshou's BasePolicy."""

    __module__ = "tianshou.policy.base"

    def forward(self, batch, state=None):
        return batch.obs

    def compute_action(self, obs, info=None, state=None):
        return 2


class Converting(torch.nn.Linear):
    def forward(self, observation):
        return super().forward(torch.as_tensor(observation, dtype=torch.float32))


@pytest.mark.parametrize("module", [torch.nn.Linear(14, 10), Converting(14, 10), Tianshou()])
def test_a_module_is_told_what_to_pass_and_that_works(module):
    with pytest.raises(InputError, match=r"(Pass|or) a function") as caught:
        evaluate(module, **TERMS)
    advised = eval(re.search("lambda .*", str(caught.value))[0], {"module": module, "policy": module, "torch": torch})
    assert evaluate(advised, **TERMS).verdict == "too-short"


class Tuned(Single):
    def __init__(self, rate):
        self.rate = rate


class Deaf(Batched):
    def observe(self, reward):
        pass


class Greedy:
    def predict(self, observation, mask):
        return 0, None


def two(a, b):
    return longest(a)


@pytest.mark.parametrize(
    ("agent", "message", "advised"),
    [
        (two, r"two\(a, b\) has the wrong parameters.*partial", functools.partial(two, b=1)),
        (
            Greedy(),
            r"predict\(observation, mask\).*action_masks",
            lambda observation, action_masks: longest(observation),
        ),
        (Deaf(), r"observe\(reward\) has the wrong", Batched()),
        (Tuned, r"Pass lambda: Tuned\(", lambda: Tuned(1)),
        (lambda e: longest, "name its parameter env", lambda env: longest),
        (Single(gym.make(PAPER), 0).predict, "Pass the model itself", Batched()),
        (type("One", (), {"predict": lambda _, seen: (0, None)})(), "pass a factory", Single),
    ],
)
def test_a_misshapen_agent_is_told_what_to_change(agent, message, advised):
    with pytest.raises(InputError, match=message):
        evaluate(agent, **TERMS)
    np.testing.assert_allclose(metrics(advised), by_hand(longest))


def test_a_policy_that_does_not_fit_is_shown_beside_the_environment(tmp_path):
    untrained(PPO, BoundedFeatures(gym.make(PAPER))).save(tmp_path / "model.zip")
    with pytest.raises(InputError, match=r"shape \(19,\).*shape \(14,\).*features=bounded"):
        evaluate(tmp_path / "model.zip", **TERMS)
    with pytest.raises(InputError, match="Add features=bounded"):
        evaluate(f"{tmp_path / 'model.zip'}:scale=100", **TERMS)
    advised = (
        f"{tmp_path}/model.zip:scale=100,features=bounded",
        Contender(tmp_path / "model.zip", {}, [BoundedFeatures]),
    )
    np.testing.assert_array_equal(*map(metrics, advised))
    with pytest.raises(InputError, match=r"shape \(19,\).*shape \(15,\)"):
        evaluate(f"{tmp_path / 'model.zip'}:features=bounded", "fading", **TERMS)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing.zip", "does not exist"),
        ("runs/missing", "does not exist"),
        ("text.zip", "is no .zip"),
        ("text.zip:feature=bounded", "Did you mean 'features'"),
        ("notes.txt", "is no agent"),
        (".", "no training folder"),
        ("maskable_ppo", "Did you mean 'maskable-ppo'"),
        ("no_such_module:agent", "Cannot import"),
    ],
)
def test_bad_names_are_explained(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for file in ("text.zip", "notes.txt"):
        (tmp_path / file).write_text("words")
    with pytest.raises(InputError, match=message):
        evaluate(name, **TERMS)


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (lambda env: gym.make(PAPER, network="delay"), "must wrap the environment"),
        (lambda env: gym.wrappers.MaxAndSkipObservation(env, 2), "must be one slot"),
        (lambda env: gym.wrappers.Autoreset(gym.wrappers.TimeLimit(env, 5)), "one unbroken run"),
    ],
)
def test_wrappers_cannot_change_what_is_scored(wrapper, message):
    with pytest.raises(InputError, match=message):
        evaluate(Contender(longest, wrappers=[wrapper]), **TERMS)
