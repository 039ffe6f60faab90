"""A torch module is handed over as it is."""

import numpy as np
import pytest
import torch

from mdpnet_agents import Contender, evaluate
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import ShapedObservation


@pytest.mark.parametrize(("form", "heads"), [("discrete", [10]), ("multi", [5, 2]), ("scores", [5])])
def test_its_outputs_are_masked_logits_or_scores(form, heads):
    torch.manual_seed(0)
    module = torch.nn.Linear(23, sum(heads))

    def by_hand(observations, action_masks):
        outputs = module(torch.as_tensor(observations)).detach().numpy()
        if form == "scores":
            return outputs
        logits = outputs - 1e9 * ~action_masks
        return logits.argmax(1) if form == "discrete" else np.c_[logits[:, :5].argmax(1), logits[:, 5:].argmax(1)]

    ours, theirs = (
        evaluate(Contender(one, {"actions": form}, [ShapedObservation], batched=True), slots=300)
        for one in (module, by_hand)
    )
    assert (ours.penalty, ours.stability_backlog) == (theirs.penalty, theirs.stability_backlog)


def test_one_that_takes_arrays_gets_them_and_a_wrong_width_is_refused():
    class OnArrays(torch.nn.Module):
        def forward(self, observations):
            return torch.from_numpy(observations)[:, 0].long().numpy()

    assert evaluate(Contender(OnArrays(), batched=True), slots=300).penalty > 0.3
    with pytest.raises(InputError, match=r"logits of the mask's shape \(5, 10\)"):
        evaluate(Contender(torch.nn.Linear(14, 3), batched=True), slots=10)
