"""Training: it learns, it resumes exactly, it guards folders, and torch agrees with the compiled policy."""

import errno
import json
import os
import random
import runpy
import shlex
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from filelock import FileLock
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from typer.testing import CliRunner

from mdpnet_agents import Contender, evaluate, frame_regret, record, rl
from mdpnet_agents.cli import app
from mdpnet_agents.policies.shipped import HOME
from mdpnet_agents.registry import resolve
from mdpnet_agents.rl.frame_baseline import FrameBaseline
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_env import Network, NetworkVectorEnv
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import fingerprint
from mdpnet_env.wrappers import BoundedFeatures
from support import ROOT
from support.studies import UNSEEN, without_flock

TINY = {"envs": 8, "width": 8, "batch_size": 64, "checkpoint_steps": 256}
TINY_PPO = {**TINY, "n_steps": 16}
TINY_DQN = {**TINY, "buffer_size": 400, "learning_starts": 100, "target_update_interval": 56}
SB3_POLICIES = sorted(path.parent for path in HOME.glob("*/*/policy.json"))
TWO_QUEUES = {
    "renewal_probability": 0.1,
    "buffer": 8,
    "delay_queues": [{"arrivals": 0.6, "channel": 0.6, "max_backlog": 1}],
    "stability_queues": [{"arrivals": 0.3, "channel": 0.6}],
}
TWO_SERVERS = {
    "renewal_probability": 0.05,
    "buffer": 3,
    "servers": 2,
    "delay_queues": [{"arrivals": 0.5, "channel": 0.6, "max_backlog": 1}],
    "stability_queues": [{"arrivals": 0.3, "channel": 0.5, "count": 3}],
}


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr("mdpnet_agents.rl.curve_logging.SLOTS", 1000)


def train(out, algorithm="maskable-ppo", **changes):
    settings = {**(TINY_DQN if algorithm == "dqn" else TINY_PPO), **changes.pop("settings", {})}
    return rl.train(algorithm, **{"out": out, "steps": 1024, "settings": settings, **changes})


def contents(folder):
    return {name: (folder / name).read_bytes() for name in ("policy.json", "weights.npz")}


def stop_at(share):
    def progress(done):
        if done > share:
            raise KeyboardInterrupt

    return progress


def test_a_short_training_with_the_defaults_learns(tmp_path):
    # Dropping every packet, which is what PPO learns without the wrappers, scores 0.4.
    result = evaluate(rl.train("ppo", out=tmp_path, steps=300_000), slots=100_000, seeds=[1])
    assert result.adjusted_penalty < 0.15


def learned(folder, algorithm, steps, **settings):
    """A policy trained on TWO_QUEUES, and the same policy before training."""
    arguments = {"network": TWO_QUEUES, "V": 20}
    settings |= {"envs": 64, "width": 32}
    trained = rl.train(algorithm, out=folder / "trained", steps=steps, settings=settings, **arguments)
    settings |= {"learning_rate": 1e-9} | ({"learning_starts": 0} if algorithm == "dqn" else {})
    return trained, rl.train(algorithm, out=folder / "untrained", steps=1, settings=settings, **arguments)


@pytest.mark.parametrize(
    ("algorithm", "settings", "most"),
    [
        ("maskable-ppo", {"batch_size": 256}, 0.255),
        ("dqn", {"batch_size": 128, "learning_starts": 1000, "target_update_interval": 1280}, 0.3),
    ],
)
def test_it_learns_to_drop_little_within_the_limit(tmp_path, algorithm, settings, most):
    """The optimum is 0.178, and dropping everything scores 0.6."""
    policies = learned(tmp_path, algorithm, 40_960, **settings)
    trained, untrained = (evaluate(one, TWO_QUEUES, V=20, slots=50_000, seeds=[1]) for one in policies)
    assert trained.adjusted_penalty < most < untrained.adjusted_penalty
    assert trained.delay_backlog[0] < 1.05


def test_neural_ssp_learns_a_frame_policy_of_small_regret(tmp_path):
    trained, untrained = (
        np.mean([frame_regret(one, theta, TWO_QUEUES, V=20).regret for theta in ([0, 5], [2, 20], [10, 5])])
        for one in learned(tmp_path, "neural-ssp", 24_576, n_steps=32, batch_size=256)
    )
    assert trained < 15 < untrained / 4


@pytest.mark.parametrize("network", ["delay", "fading", TWO_SERVERS])
def test_the_frame_baseline_does_not_depend_on_actions(network):
    """So it cannot change which policy is best."""
    added = []
    for seed in (0, 1):
        plain, centred = (gym.make_vec("mdpnet/Frame-v0", 4, network=network) for _ in range(2))
        centred = FrameBaseline(centred)
        for envs in (plain, centred):
            envs.reset(seed=0)
        plain.action_space.seed(seed)
        actions = [plain.action_space.sample() for _ in range(300)]
        added.append([centred.step(one)[1] - plain.step(one)[1] for one in actions])
    np.testing.assert_allclose(*added, atol=1e-9)
    assert np.std(added[0]) > 10


@pytest.mark.parametrize("algorithm", ["maskable-ppo", "dqn", "neural-ssp"])
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, algorithm):
    unbroken = train(tmp_path / "unbroken", algorithm)
    for share in (0.1, 0.3, 0.6):
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path / "broken", algorithm, progress=stop_at(share))
    with pytest.warns(UserWarning, match="512 of its 1,024"):
        evaluate(tmp_path / "broken", slots=10, seeds=1)
    shares = []
    broken = train(tmp_path / "broken", algorithm, progress=shares.append)
    assert contents(broken) == contents(unbroken)
    assert shares == sorted(shares) and shares[0] > 0.5 and shares[-1] == 1
    assert not (broken / "checkpoint.npz").exists()


@pytest.mark.parametrize("checkpoint_steps", [10**6, 1280, 1152, 256])
def test_the_entropy_bonus_falls_however_few_the_checkpoints(tmp_path, monkeypatch, checkpoint_steps):
    used = []
    monkeypatch.setattr(PPO, "train", lambda model: used.append(model.ent_coef))
    train(
        tmp_path, "ppo", steps=1280, settings={"checkpoint_steps": checkpoint_steps, "ent_coef": 0.61}, progress=False
    )
    assert used == pytest.approx(np.linspace(0.61, 0.01, 10))


def test_in_a_run_of_many_checkpoints_the_bonus_falls_at_each_as_it_did_for_the_shipped_policies(tmp_path, monkeypatch):
    used = []
    monkeypatch.setattr(PPO, "train", lambda model: used.append(model.ent_coef))
    train(tmp_path, "ppo", steps=2560, settings={"ent_coef": 0.61})
    assert used == pytest.approx(np.repeat([0.61, 0.51, 0.41, 0.31, 0.21, 0.11, 0.01, 0.01, 0.01, 0.01], 2))


@pytest.mark.parametrize("algorithm", ["maskable-ppo", "dqn"])
def test_the_global_generators_are_left_alone_and_a_loaded_model_follows_its_own_seed(tmp_path, algorithm):
    def states():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2:],
            torch.get_rng_state().tolist(),
        )

    def weights(seed):
        return rl.load(tmp_path, seed=seed).learn(256).policy.parameters_to_vector().tobytes()

    before = states()
    rl.load(train(tmp_path, algorithm, steps=256)).save(tmp_path / "model.zip")
    evaluate(f"{tmp_path / 'model.zip'}:features=bounded", slots=5, seeds=1)
    first = weights(1)
    assert states() == before
    random.random(), np.random.rand(), torch.rand(1)
    assert first == weights(1) != weights(2)


def test_a_dqn_run_too_short_for_an_update_warns(tmp_path):
    with pytest.warns(UserWarning, match="learns nothing"):
        train(tmp_path, "dqn", steps=64)


def test_a_killed_process_resumes_to_the_same_weights(tmp_path):
    script = (
        "import os, signal, sys\nfrom mdpnet_agents import rl\n"
        "kill = lambda done: done > 0.6 and os.kill(os.getpid(), signal.SIGKILL)\n"
        f"rl.train('maskable-ppo', out=sys.argv[1], steps=1024, settings={TINY_PPO}, progress=kill)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "killed"]).returncode == -signal.SIGKILL
    assert contents(train(tmp_path / "killed")) == contents(train(tmp_path / "unbroken"))


def test_the_seed_alone_decides_the_weights_even_in_threads(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        folders = pool.map(lambda run: train(tmp_path / str(run), seed=run // 2), range(3))
        first, again, other = (contents(folder)["weights.npz"] for folder in folders)
    assert first == again != other


def test_training_streams_are_apart_from_each_other_and_from_the_reserved_seeds(tmp_path, monkeypatch):
    seeds, reset = [], NetworkVectorEnv.reset

    def watched(self, *, seed=None, options=None):
        seeds.extend(seed)
        return reset(self, seed=seed, options=options)

    monkeypatch.setattr(NetworkVectorEnv, "reset", watched)
    for seed in (0, 1, 10**9):
        train(tmp_path / str(seed), seed=seed)
    assert len(set(seeds)) == 3 * 4 * 8
    assert max(seeds) < 10**9


def test_curves_have_a_point_for_each_checkpoint(tmp_path):
    events = EventAccumulator(str(train(tmp_path) / "tensorboard")).Reload()
    for tag in ("drops", "delay_backlog", "stability_backlog", "gap"):
        assert [point.step for point in events.Scalars(f"score/{tag}")] == [256, 512, 768, 1024]
    result = evaluate(tmp_path, slots=1000, seeds=[10**9 - 1])
    assert events.Scalars("score/gap")[-1].value == pytest.approx(result.gap)


def assert_torch_agrees(folder, network, model):
    """On the states that the policy itself meets, from random starts."""
    metadata = json.loads((folder / "policy.json").read_text())
    arguments = {
        "network": network,
        "actions": metadata["actions"],
        "mask": metadata["mask"].replace("none", "feasible"),
    }
    envs = gym.make_vec("mdpnet/Paper-v0", 16, start="random", reward="frame", **arguments)
    features = BoundedFeatures(gym.make("mdpnet/Paper-v0", **arguments)).observation
    agent = resolve.resolve(folder, problem_of(network), 100.0, metadata["actions"] == "multi")
    observations, _ = envs.reset(seed=0)
    count = len(envs.cost_names)
    for _ in range(120):
        shown = observations[:, :-count]
        if metadata["algorithm"] == "neural-ssp":
            shown = np.hstack([shown[:, :-count], observations[:, -count:]])
        masks = {} if metadata["mask"] == "none" else {"action_masks": envs.action_masks()}
        actions, _ = agent.predict(observations)
        np.testing.assert_array_equal(actions, model.predict(features(shown), deterministic=True, **masks)[0])
        observations, *_ = envs.step(actions)


@pytest.mark.parametrize("folder", SB3_POLICIES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_torch_and_the_compiled_policy_agree_on_shipped_policies(folder):
    assert_torch_agrees(folder, folder.parent.name, rl.load(folder.name, folder.parent.name))


@pytest.mark.parametrize("algorithm", ["ppo", "maskable-ppo"])
def test_torch_and_the_compiled_policy_agree_with_shared_weights_and_two_servers(tmp_path, algorithm):
    train(tmp_path, algorithm, network=TWO_SERVERS, settings={"embedding": 4, "depth": 3})
    assert_torch_agrees(tmp_path, TWO_SERVERS, rl.load(tmp_path))


@pytest.mark.parametrize(("network", "embedding"), [(UNSEEN, 0), (UNSEEN, 4), ("bursty", 0)])
def test_torch_and_the_compiled_policy_agree_with_memory_and_hidden_channels(tmp_path, network, embedding):
    train(tmp_path, network=network, steps=256, settings={"embedding": embedding, "learning_rate": 0.02})
    assert_torch_agrees(tmp_path, network, rl.load(tmp_path))


@pytest.mark.parametrize(
    ("algorithm", "network", "message"),
    [
        ("neural-ssp", UNSEEN, "hidden"),
        ("neural-ssp", {**TWO_QUEUES, "renewal_probability": 0}, "renewal_probability = 0"),
        ("dqn", "cell", "outputs, one an action"),
    ],
)
def test_a_learner_that_cannot_run_names_one_that_can(tmp_path, algorithm, network, message):
    for attempt in (lambda: train(tmp_path, algorithm, network=network), lambda: evaluate(algorithm, network)):
        with pytest.raises(InputError, match=f"{message}.*Use (ppo, maskable-ppo|maskable-ppo|index, backlog-weight)"):
            attempt()
    assert evaluate(train(tmp_path, network=network, steps=128), network, slots=50, seeds=1).penalty >= 0


def test_a_frame_policy_is_refused_where_no_frame_ends():
    with pytest.raises(InputError, match="renewal_probability = 0"):
        evaluate("neural-ssp", Network.load("paper").replace(renewal_probability=0))


def test_sampled_actions_follow_torchs_distribution(tmp_path):
    model = rl.load(train(tmp_path, settings={"learning_rate": 0.02}))
    observation = np.array([1, 0, 1, 0, 1, 1, 1, 0, 0, 2, 3, 40, 50, 60], dtype=float)
    allowed = np.isin(np.arange(10), [2, 3, 4, 5, 6, 7])
    features = torch.as_tensor(BoundedFeatures(gym.make("mdpnet/Paper-v0")).observation(observation[None]))
    chances = model.policy.get_distribution(features, allowed).distribution.probs.detach().numpy()[0]
    agent = resolve.resolve(tmp_path, problem_of("paper"), 100.0, False)
    shares = np.bincount([agent.predict(observation, deterministic=False)[0] for _ in range(5000)], minlength=10) / 5000
    assert chances[allowed].std() > 0.03
    assert (np.abs(shares - chances) <= 4 * np.sqrt(chances * (1 - chances) / 5000)).all()


@pytest.mark.parametrize(("algorithm", "embedding"), [("dqn", {}), ("maskable-ppo", {"embedding": 4})])
def test_a_loaded_model_trains_on_and_saves(tmp_path, algorithm, embedding):
    model = rl.load(train(tmp_path / "run", algorithm, settings=embedding))
    before = torch.nn.utils.parameters_to_vector(model.policy.parameters()).clone()
    model.learn(256).save(tmp_path / "more.zip")
    assert 0 < (torch.nn.utils.parameters_to_vector(model.policy.parameters()) - before).abs().max() < 0.1
    arguments = {"actions": "multi" if embedding else "discrete", "mask": "work-conserving"}
    in_memory = Contender(model, arguments, [BoundedFeatures])
    saved = f"{tmp_path / 'more.zip'}:features=bounded,mask=work-conserving"
    ours, theirs = (record(agent, slots=300, seed=1)["actions"] for agent in (saved, in_memory))
    np.testing.assert_array_equal(ours, theirs)
    assert len(np.unique(ours, axis=0)) > 1


def test_a_finished_run_is_kept_and_no_other_run_may_take_its_folder(tmp_path):
    before, shares = contents(train(tmp_path)), []
    train(tmp_path, progress=shares.append)
    assert shares == [1]
    for changes, message in [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"V": 5}, "its V is 100.0, not 5.0"),
        ({"steps": 5000}, "its steps is 1024"),
        ({"network": "delay"}, "its network differs"),
        ({"algorithm": "dqn"}, "its algorithm is"),
        ({"settings": {"gamma": 0.5}}, "its gamma is"),
    ]:
        with pytest.raises(InputError, match=message):
            train(tmp_path, **changes)
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="Another process"):
        train(tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match=r"thesis\.tex"):
        train(tmp_path)
    with pytest.raises(InputError, match="Cannot train into"):
        train(tmp_path / "thesis.tex")
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_a_full_disk_or_a_damaged_checkpoint_loses_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, progress=stop_at(0.3))
    before, checkpoint = contents(tmp_path), (tmp_path / "checkpoint.npz").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(os, "fsync", full)
        train(tmp_path)
    assert (contents(tmp_path), (tmp_path / "checkpoint.npz").read_bytes()) == (before, checkpoint)
    (tmp_path / "checkpoint.npz").write_bytes(checkpoint[:1000])
    with pytest.raises(InputError, match="Delete that file"):
        train(tmp_path)
    (tmp_path / "checkpoint.npz").unlink()
    assert json.loads(contents(train(tmp_path))["policy.json"])["steps_done"] == 1024


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="It needs a device that is always full.")
@pytest.mark.parametrize("writes", [0, 2])
def test_a_full_disk_under_the_curves_is_a_clear_error_and_the_run_resumes(tmp_path, monkeypatch, writes):
    room, real = iter(range(writes)), Path.open

    def filling(path, *arguments, **options):
        full = "tfevents" in path.name and next(room, None) is None
        return real(Path("/dev/full") if full else path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"Cannot write .*tfevents.*No space left"):
        patch.setattr(Path, "open", filling)
        train(tmp_path / "broken")
    assert contents(train(tmp_path / "broken")) == contents(train(tmp_path / "unbroken"))
    events = EventAccumulator(str(tmp_path / "broken" / "tensorboard")).Reload()
    assert [point.step for point in events.Scalars("score/drops")] == [256, 512, 768, 1024]


def test_without_flock_a_second_run_is_still_refused(tmp_path, monkeypatch):
    without_flock(monkeypatch, errno.ENOLCK)
    with ThreadPoolExecutor(1) as pool, pytest.raises(InputError, match="Another process is training"):
        train(tmp_path, progress=lambda _: pool.submit(train, tmp_path).result())
    assert (train(tmp_path) / "weights.npz").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "PPO2"}, "Did you mean 'ppo'"),
        ({"steps": 0}, "steps must be"),
        ({"seed": -1}, "seed must be"),
        ({"V": float("nan")}, "V must be"),
        ({"settings": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"settings": {"gamma": 2}}, "gamma must be"),
        ({"settings": {"embedding": 4, "actions": "discrete"}}, "embedding needs"),
        ({"settings": {"envs": 60_000, "n_steps": 10**6}}, "Lower envs or n_steps"),
        ({"settings": {"width": 4096, "depth": 16}}, "Lower width"),
        ({"algorithm": "dqn", "settings": {"n_epochs": 1}}, "Unknown dqn setting"),
    ],
)
def test_bad_arguments_are_refused_before_the_folder_is_made(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        train(tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()


def test_a_general_mdp_is_refused(tmp_path):
    with pytest.raises(InputError, match="networks only"):
        train(tmp_path, network=runpy.run_path(str(ROOT / "examples/sensor.py"))["sensor"]())


def test_a_folder_holds_its_trace_however_long(tmp_path, monkeypatch):
    monkeypatch.setattr("mdpnet_env.utils.config_files.read_document.__defaults__", (1000,))
    (tmp_path / "link.csv").write_text("packets\n" + "0\n1\n1\n" * 500)
    queue = {"arrivals": 0.3, "channel": {"trace": str(tmp_path / "link.csv"), "column": "packets"}}
    network = Network.load({"renewal_probability": 0.1, "stability_queues": [queue]})
    folder = train(tmp_path / "run", network=network)
    (tmp_path / "link.csv").unlink()
    assert fingerprint(rl.load(folder).get_env().get_attr("network")[0]) == fingerprint(network)


def test_the_command_trains_what_the_function_does(tmp_path):
    overrides = [part for key, value in TINY_PPO.items() for part in ("--set", f"{key}={value}")]
    arguments = ["train", "ppo", "--network", "fading", "--V", "20", "--steps", "1e3", "--seed", "3", *overrides]
    result = CliRunner().invoke(app, [*arguments, "--out", str(tmp_path / "command")])
    assert result.stdout.strip() == str(tmp_path / "command")
    assert contents(tmp_path / "command") == contents(train(tmp_path / "call", "ppo", network="fading", V=20, seed=3))


def test_the_command_that_train_suggests_scores_the_policy(mdpnet):
    settings = ",".join(f"{key}={value}" for key, value in TINY_PPO.items())
    arguments = ["train", "ppo", "--network", "fading", "--V", "20", "--steps", "128", "--set", settings]
    _, *advice = shlex.split(CliRunner().invoke(app, [*arguments, "--out", "ppo"]).stderr.partition("Score it: ")[2])
    (row,) = json.loads(mdpnet(" ".join([*advice, "--slots 50 --json"])))["rows"]
    assert row["reward"] == evaluate(Path("ppo"), "fading", V=20, slots=50).reward
