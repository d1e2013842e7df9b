"""Trades accuracy against estimated energy, by fine-tuning one network with spike penalties.

python examples/spike_penalty.py
"""

import argparse
from importlib.resources import files
from pathlib import Path

import tssl_deploy as td

CONFIG = Path(__file__).with_suffix(".yaml")
FASHION_SAMPLE = str(files("tssl_deploy.data.sample") / "fashion_mnist.npz")
ESTIMATE_SAMPLES = 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--penalties", type=float, nargs="+", default=[0, 1e-5, 1e-4, 1e-3])
    parser.add_argument("--epochs", type=int, default=3, help="Of training, and of each tuning.")
    parser.add_argument("--data", default=FASHION_SAMPLE, help="A data folder or an .npz file.")
    parser.add_argument("--chip", default="loihi2")
    arguments = parser.parse_args()
    settings = {"data": arguments.data, "epochs": arguments.epochs}

    # A new network's deep layers hardly fire, so a penalty would meet no resistance and silence it.
    start = td.train(CONFIG, **settings)
    test = start.load_data("test", arguments.data)
    print("Penalty  Accuracy   Spikes  Estimated energy  Estimated latency")
    for penalty in arguments.penalties:
        model = td.train(CONFIG, init=start, spike_penalty=penalty, **settings)
        accuracy = td.evaluate(model, test).accuracy
        costs = td.estimate(model, test.subset(slice(ESTIMATE_SAMPLES)), arguments.chip).to_dict()
        print(
            f"{penalty:7g}  {accuracy:8.1%}  {costs['spikes']:7.0f}  "
            f"{costs['energy_joules'] * 1e6:13.1f} uJ  {costs['latency_seconds'] * 1e3:14.2f} ms",
            flush=True,
        )


if __name__ == "__main__":
    main()
