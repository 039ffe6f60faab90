"""Trained policies without torch: the folder format, the compiled agent and the shipped ones."""

import io
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from mdpnet_agents import Contender, evaluate, frame_regret, make_agent
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.policies.saved import read_metadata
from mdpnet_agents.policies.shipped import HOME
from mdpnet_agents.registry import builtin, resolve
from mdpnet_agents.rl.run_plan import on_task, plan
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.suite import get_task
from mdpnet_agents.suite.entries import policies_for
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from mdpnet_env.network import CLASSIC_PRESETS
from support import FIXTURES

DRIFT = [name for name, learner in LEARNERS.items() if not learner.priced]
SHIPPED = [("paper", name) for name in DRIFT] + [(preset, "maskable-ppo") for preset in CLASSIC_PRESETS[1:]]


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURES / "policy-format-1", tmp_path / "run"))


@pytest.mark.parametrize("name", ["policy-format-1", "policy-format-1-shared"])
def test_a_folder_of_the_first_format_acts_as_it_always_did(name):
    """The actions were recorded from the stable-baselines3 model that wrote the folder."""
    pinned = json.loads((FIXTURES / name / "actions.json").read_text())
    agent = resolve.resolve(FIXTURES / name, problem_of("paper"), 100.0, False)
    assert agent.predict(np.array(pinned["observations"]))[0].tolist() == pinned["actions"]
    assert len(set(pinned["actions"])) >= 5


@pytest.mark.parametrize(("preset", "name"), SHIPPED)
def test_shipped_policies_record_the_default_settings_and_seed_0(preset, name):
    """Only scripts/retrain.py can check the weights themselves: they take minutes, and vary with the processor."""
    metadata = json.loads((HOME / preset / name / "policy.json").read_text())
    default = plan(name, preset, 100, None, 0, None).model_dump()
    assert read_metadata(HOME / preset / name).model_dump() == {
        **default,
        "steps_done": default["steps"],
        "versions": metadata["versions"],
    }


@pytest.mark.parametrize("folder", sorted(HOME.glob("*/*/seed-*")), ids=lambda path: "-".join(path.parts[-3:]))
def test_the_suites_shipped_policies_record_their_task_their_seed_and_the_default_settings(folder):
    place, name, seed = folder.parts[-3:]
    network, settings = on_task(name, "unseen-0" if place == "any" else place, "paper", None)
    steps = 10**7 if place != "any" and get_task(place).holding else None
    found, default = read_metadata(folder), plan(name, network, 100, steps, int(seed.removeprefix("seed-")), settings)
    assert found == default.model_copy(update={"steps_done": default.steps, "versions": found.versions})


def test_a_budget_and_a_training_seed_pick_the_shipped_policy():
    chosen = make_agent("ppo-lagrangian:stability_backlog=6,training_seed=2", "paper").metadata
    assert (chosen.stability_backlog, chosen.seed) == (6, 2)
    assert make_agent("ppo-lagrangian", "paper").metadata.stability_backlog == 30
    with pytest.raises(InputError, match=r"only 6 or 30 or 50.*--set stability_backlog=12 --out"):
        make_agent("ppo-lagrangian:stability_backlog=12", "paper")
    with pytest.raises(InputError, match="training_seed"):
        make_agent("learned-index:training_seed=3", "paper")


def test_the_shipped_learner_drops_less_than_anchored_with_short_queues():
    terms = {"slots": 200_000, "seeds": [11, 12, 13, 14]}
    ours, anchored = (evaluate(f"{name}:stability_backlog=6", **terms) for name in ("ppo-lagrangian", "anchored"))
    assert ours.stability_backlog < 6.1 and ours.adjusted_penalty < 0.98 * anchored.adjusted_penalty


def test_only_a_learned_index_folder_takes_a_budget_and_the_suite_gives_it_the_tasks(folder):
    home, terms = HOME / "any" / "learned-index", {"slots": 30_000, "seeds": [1]}
    short = evaluate(f"{home / 'seed-1'}:stability_backlog=9", **terms)
    assert short.reward == evaluate("learned-index:stability_backlog=9,training_seed=1", **terms).reward
    assert 7 < short.stability_backlog < 9.5
    assert policies_for(f"{home}/seed-*", get_task("cell")) == [
        f"{home}/seed-{n}:stability_backlog=120" for n in range(3)
    ]
    assert policies_for("learned-index", get_task("city"))[2] == "learned-index:stability_backlog=480,training_seed=2"
    with pytest.raises(InputError, match="Did you mean 'anchored'"):
        evaluate("anchord:stability_backlog=9", **terms)
    with pytest.raises(InputError, match="Only a policy for any network"):
        evaluate(f"{folder}:stability_backlog=9", **terms)


def test_shipped_policies_are_small_and_hold_nothing_else():
    files = [path for path in HOME.rglob("*") if path.is_file()]
    assert {path.name for path in files} == {"policy.json", "weights.npz"}
    assert sum(path.stat().st_size for path in files) < 2_000_000


@pytest.mark.parametrize(
    ("name", "most"), [("maskable-ppo", 0.075), ("ppo", 0.08), ("dqn", 0.085), ("neural-ssp", 0.19)]
)
def test_shipped_policies_reach_their_documented_drops_on_paper(name, most):
    result = evaluate(name, slots=500_000, seeds=[11, 12])
    assert result.verdict == "ok"
    assert result.adjusted_penalty <= most


def test_neural_ssp_has_a_twentieth_of_a_random_policys_regret():
    env = gym.make("mdpnet/Frame-v0")
    thetas = [env.reset(seed=2 * 10**9 + seed)[0][10:] for seed in range(12)]
    ours, random = ([frame_regret(name, theta).regret for theta in thetas] for name in ("neural-ssp", "random"))
    assert 0 < np.mean(ours) < 0.05 * np.mean(random)


@pytest.mark.parametrize("deterministic", [True, False])
@pytest.mark.parametrize(
    ("preset", "name"),
    [*SHIPPED[:4], ("crowded", "maskable-ppo"), ("hidden", "ppo-lagrangian"), ("hidden", "recurrent-ppo")],
)
@pytest.mark.filterwarnings("ignore:dqn has no distribution")
def test_the_rollout_equals_the_predict_loop(preset, name, deterministic):
    terms = {"slots": 400, "seeds": [1, 2], "deterministic": deterministic}
    compiled = evaluate(name, preset, **terms)
    looped = evaluate(Contender(name, {"actions": "multi"}, [gym.Wrapper]), preset, **terms)
    assert compiled.to_dict() == looped.to_dict()


def test_sampling_changes_a_policy_but_not_a_q_network():
    def rewards(name):
        return {evaluate(name, slots=2000, seeds=[1], deterministic=flag).reward for flag in (True, False)}

    assert len(rewards("maskable-ppo")) == 2
    with pytest.warns(UserWarning, match="stays greedy"):
        assert len(rewards("dqn")) == 1


def test_the_default_table_has_a_policy_only_for_its_own_network_and_V():
    def trained(network, V=100.0):
        return [name for name in builtin.default_names(problem_of(network), V) if name in LEARNERS]

    assert trained("paper") == trained(Network.load("paper").to_dict()) == [*DRIFT, "ppo-lagrangian"]
    assert all(trained(preset) == ["maskable-ppo", "ppo-lagrangian"] for preset in CLASSIC_PRESETS[1:])
    assert trained("hidden") == ["ppo-lagrangian", "recurrent-ppo"]
    assert trained("paper", 10.0) == ["ppo-lagrangian"] and trained(Network.load("paper").scaled(0.9)) == []


def test_by_name_a_policy_warns_elsewhere_or_gives_the_command():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert make_agent("maskable-ppo", "delay").metadata.network == Network.load("delay").to_dict()
    with pytest.warns(UserWarning, match="ppo of paper was trained on another network"):
        make_agent("ppo", "delay")
    with pytest.warns(UserWarning, match="V = 100, not 10"):
        make_agent("dqn", gym.make("mdpnet/Paper-v0", V=10))
    with pytest.raises(InputError, match="mdpnet train dqn --network fading --V 100 --out"):
        make_agent("dqn", "fading")


def test_a_folder_that_does_not_fit_shows_both_spaces(folder):
    with pytest.raises(InputError, match=r"14 numbers.*\[5, 2\].*11 numbers.*\[4, 3\]"):
        evaluate(folder, "fading")


def test_a_folder_with_a_built_in_name_is_not_mistaken_for_it(folder, monkeypatch):
    expected = evaluate(folder, slots=500).reward
    monkeypatch.chdir(folder.rename(folder.with_name("ppo")).parent)
    assert evaluate(Path("ppo"), slots=500).reward == evaluate("./ppo", slots=500).reward == expected
    with pytest.warns(UserWarning, match=r"write \./ppo"):
        assert evaluate("ppo", slots=500).reward != expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 2}, "Upgrade mdpnet"),
        ({"width": 9}, "calls for floats of shape"),
        ({"width": -1}, "width: must be"),
        ({"depth": 1}, "calls for floats of shape"),
        ({"algorithm": "dqn"}, "has no place for"),
        ({"actions": "multi"}, "calls for floats of shape"),
        ({"embedding": 4}, "embedding needs"),
        ({"features": "log"}, "features: must be 'bounded'"),
        ({"feature_scale": 0}, "feature_scale"),
        ({"network": {"buffer": 3}}, "policy.json: the network has no queue"),
        ({"steps_done": 0}, "before its first checkpoint"),
    ],
)
def test_metadata_that_contradicts_its_weights_is_refused(folder, changes, message):
    metadata = json.loads((folder / "policy.json").read_text())
    (folder / "policy.json").write_text(json.dumps({**metadata, **changes}))
    with pytest.raises(InputError, match=message):
        evaluate(folder)


@pytest.mark.parametrize(
    ("bias", "message"),
    [
        (np.full(8, np.nan), "not finite"),
        (np.full(8, 1e300), "not finite"),
        (np.array(["a"] * 8), "calls for floats"),
        (np.array([{}] * 8), "no archive of plain arrays"),
    ],
)
def test_weights_must_be_plain_finite_floats(folder, bias, message):
    arrays = dict(np.load(io.BytesIO((folder / "weights.npz").read_bytes())))
    np.savez(folder / "weights.npz", **{**arrays, "actor.0.bias": bias})
    with pytest.raises(InputError, match=message):
        evaluate(folder)


@pytest.mark.parametrize("name", ["policy.json", "weights.npz"])
def test_a_truncated_or_missing_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:300])
    with pytest.raises(InputError, match=name):
        evaluate(folder)
    (folder / name).unlink()
    with pytest.raises(InputError, match=name):
        evaluate(folder)


def test_without_the_extra_policies_act_and_training_names_it(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "sb3_contrib", "tensorboard"]))
from mdpnet_agents import evaluate, rl
from mdpnet_env.errors import MissingExtraError
print(evaluate("maskable-ppo", slots=1000).penalty)
for call in (lambda: rl.train("ppo", out="run"), lambda: rl.load("ppo"), lambda: evaluate("model.zip")):
    try:
        call()
    except MissingExtraError as error:
        print(error)
"""
    (tmp_path / "model.zip").touch()
    output = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    penalty, *errors = output.stdout.splitlines()
    assert float(penalty) == evaluate("maskable-ppo", slots=1000).penalty
    assert ["needs the rl extra" in error for error in errors] == [True] * 3
    assert not (tmp_path / "run").exists()
