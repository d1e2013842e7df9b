import copy

import numpy as np
import pytest
import torch

import tssl_deploy as td
from hardware_models.errors import TsslError
from tests.support import series
from tests.support.helpers import same_weights, write_task
from tssl_deploy.config import Settings
from tssl_deploy.training.batches import TrainingBatches
from tssl_deploy.training.step import TrainingStep, Update

PHASES, RATES = series.phases(24, 0), series.rates(24, 0)


def train(data, output=None, resume=False, **settings):
    config = series.config(**{"epochs": 1} | settings)
    return td.train(config, output, data=data, resume=resume, device="cpu")


@pytest.mark.parametrize(
    ("data", "settings", "problem"),
    [
        (PHASES, {"loss": "kernel"}, "does not suit a class for each step"),
        (PHASES, {"loss": "squared"}, "write 'task: regression'"),
        (RATES, {"loss": "softmax"}, "Write 'loss: squared'"),
        (RATES, {"readout": "spikes"}, "Write 'readout: voltage'"),
        (RATES, {"mixup": 0.4}, "'mixup' blends classes"),
        (RATES, {"n_class": 3}, "2 real value"),
        ((PHASES[0], PHASES[1][:, 1]), {"readout": "voltage", "loss": "count"}, "'loss: softmax'"),
        ((PHASES[0], np.full((24, 24), -1)), {}, "has no labels"),
        ((RATES[0], RATES[1] * [1, np.nan]), {}, "only NaN as the target of output 1"),
        (PHASES, {"augment": {"noise": 0.1}}, "'add_events'"),
        (PHASES, {"augment": {"shift": 2}}, "'time_shift'"),
        (PHASES, {"augment": {"permute_channels": [1, 0]}}, "a list of orders"),
    ],
)
def test_what_means_nothing_is_refused(data, settings, problem):
    with pytest.raises(TsslError, match=problem):
        train(data, **settings)


def test_mixup_labels_a_series_by_the_steps_that_it_holds():
    """At each step, only the line of the sample's class fires."""
    labels = np.arange(24) % 3
    spikes = np.eye(3, dtype=np.uint8)[labels][:, None].repeat(24, axis=1)
    model = train((spikes, labels), mixup=1.0, readout="voltage")
    batches = TrainingBatches(model, Settings(mixup=1.0), 3)
    inputs, shares, _ = batches.of(model.load_input((spikes, labels)), np.random.default_rng(0))
    torch.testing.assert_close(shares, inputs.mean(0))
    assert shares.max(1).values.mean() < 0.9
    assert not same_weights(train(PHASES, mixup=1.0), train(PHASES))


def test_labelled_steps_are_never_cut(caplog):
    assert train(PHASES, n_steps=10).predict(PHASES[0]).shape == (24, 24)
    assert "time_crop: 10" in caplog.text


@pytest.mark.parametrize("loss", ["kernel", "count", "softmax"])
def test_more_padding_changes_no_weight(loss):
    """With a bias, neurons go on firing in the padding."""
    data = series.cut_unevenly(PHASES[0]), PHASES[1][:, 1]
    settings = {"loss": loss, "spike_penalty": 1e-3, "augment": {"drop_events": 0.1}}
    assert same_weights(train(data, n_steps=24, **settings), train(data, n_steps=40, **settings))


def test_the_units_of_the_targets_change_nothing_but_the_answers_units():
    spikes, values = RATES
    first, second = train(RATES), train((spikes, 4 * values - 7))
    np.testing.assert_allclose(second.predict(spikes), 4 * first.predict(spikes) - 7, rtol=1e-4)


def test_fine_tuning_keeps_the_scale_of_the_targets():
    model = train(RATES)
    tuned = td.train(init=model, data=(RATES[0], RATES[1] + 1), epochs=1, target="lava")
    assert tuned.interface.readout.in_floats() == model.interface.readout


def test_measurements_are_augmented_around_their_mean():
    spikes, labels = PHASES
    settings = {"standardize": True, "augment": {"time_shift": 3, "drop_channels": 0.2}}
    first, second = (train((spikes + x, labels), **settings) for x in (np.float32(0), 512.0))
    assert np.mean(first.predict(spikes) == second.predict(spikes + 512.0)) > 0.95


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e30])
def test_no_update_follows_a_gradient_that_is_not_finite(bad):
    """A GPU is asked only at the end of an epoch, so later steps must change nothing either."""
    first, second = parameters = [torch.nn.Parameter(torch.ones(3)) for _ in range(2)]
    update = Update(parameters, 0.1, 0.01)

    def step(value):
        first.grad, second.grad = torch.ones(3), torch.full((3,), value)
        update()
        return copy.deepcopy((parameters, update.optimizer.state_dict()["state"]))

    before = step(1.0)
    assert update.failure() is None
    step(bad)
    torch.testing.assert_close(step(1.0), before, rtol=0, atol=0)
    failure = update.failure()
    assert failure.n_updates == 1 and [id(p) for p in failure.parameters] == [id(second)]


def test_such_a_gradient_stops_training_with_its_place(tmp_path, monkeypatch):
    loss, calls = TrainingStep.loss, iter(range(100))

    def spoiled(self, *batch):
        weight = self.network.layers[0].weight
        return loss(self, *batch) + (torch.nan * weight.sum() if next(calls) == 3 else 0)

    with monkeypatch.context() as patch:
        patch.setattr(TrainingStep, "loss", spoiled)
        with pytest.raises(TsslError, match="NaN in layer 'linear_1', at step 2 of epoch 2"):
            train(PHASES, tmp_path / "m.pt", epochs=2)
    resumed = train(PHASES, tmp_path / "m.pt", resume=True, epochs=2)
    assert same_weights(resumed, train(PHASES, epochs=2))


def test_a_resumed_run_keeps_the_precision_that_was_chosen(tmp_path, monkeypatch):
    config = write_task(tmp_path, layers="16", precision="auto")
    for epochs, has_bfloat16 in ((1, True), (2, False)):
        monkeypatch.setattr("tssl_deploy.devices.has_bfloat16", lambda _, x=has_bfloat16: x)
        model = td.train(config, tmp_path / "m.pt", epochs=epochs, resume=True, device="cpu")
    assert same_weights(model, td.train(config, epochs=2, precision="bfloat16", device="cpu"))


def test_a_recurrent_network_says_its_rule_and_hands_on_all_that_it_learned(caplog):
    caplog.set_level("INFO", "tssl_deploy")
    config = series.config(epochs=1, rule="tsslbp", learn_tau=True)
    config["Layers"] = {
        "loop": {"type": "linear", "n_outputs": 8, "recurrent": True},
        "out": {"type": "linear", "n_outputs": 3, "skip_from": ["input"]},
    }
    model = td.train(config, data=PHASES, device="cpu")
    assert model.training["rule"] == "bounded" and "Rule: bounded TSSL-BP" in caplog.text
    tuned = td.train(config, data=PHASES, init=model, lr=1e-9, seed=1, device="cpu")
    torch.testing.assert_close(tuned.network.state_dict(), model.network.state_dict())
    with pytest.raises(TsslError, match="Add 'learn_tau: true'"):
        td.train(config, data=PHASES, init=model, learn_tau=False)


def test_init_with_its_loop_on_another_layer_is_refused():
    first_loops = series.config(epochs=1) | {"Layers": "8R-8"}
    second_loops = series.config(epochs=1) | {"Layers": "8-8R"}
    model = td.train(first_loops, data=PHASES, device="cpu")
    with pytest.raises(TsslError, match="other loops or skips"):
        td.train(second_loops, data=PHASES, init=model, device="cpu")
