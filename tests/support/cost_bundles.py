"""Small untrained bundles that fire, for the tests of estimates and reports."""

import numpy as np
import torch

from hardware_models.truenorth.profile import TRUENORTH
from tests.support.truenorth_networks import images, random_model
from tssl_deploy.config import Config
from tssl_deploy.config.building import build_model
from tssl_deploy.exporting import export

IMAGE = (1, 12, 12)
MARKUP, FORMULA = "<script>", "=[red]$\\x$"


def samples_file(bundle):
    return bundle.parent / "samples.npz"


def exported(model, target, folder):
    bundle, data = folder / "my bundle é", images(IMAGE)
    np.savez(samples_file(bundle), images=data.read(), labels=data.labels)
    export(model, target, bundle)
    return bundle


def loihi_bundle(folder):
    layers = {
        MARKUP: {"type": "conv", "out_channels": 4, "kernel_size": 3},
        "pool": {"type": "pooling", "kernel_size": 2},
        FORMULA: {"type": "linear", "n_outputs": 20},
        "出力": {"type": "linear", "n_outputs": 3},
    }
    torch.manual_seed(0)
    model = build_model(Config(network={"input_shape": IMAGE, "weight_scale": 4}, layers=layers))
    model.calibrate_on(images(IMAGE))
    return exported(model, "nir", folder)


def truenorth_bundle(folder, profile=TRUENORTH):
    return exported(random_model("8C3-P2-40", IMAGE, profile), "truenorth", folder)
