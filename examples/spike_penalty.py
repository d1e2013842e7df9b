"""Trades accuracy against estimated energy, by training one network with several spike penalties.

python examples/spike_penalty.py
"""

import argparse
from pathlib import Path

from tssl_deploy.estimation import estimate
from tssl_deploy.evaluation import evaluate
from tssl_deploy.training import train

CONFIG = Path(__file__).with_suffix(".yaml")
ESTIMATE_SAMPLES = 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--penalties", type=float, nargs="+", default=[0, 1e-5, 4e-5, 1e-4])
    parser.add_argument("--epochs", type=int, help="Default: the config's.")
    parser.add_argument("--data", help="A data folder or an .npz file. Default: Fashion-MNIST.")
    parser.add_argument("--chip", default="loihi2")
    arguments = parser.parse_args()

    print("Penalty  Accuracy   Spikes  Estimated energy  Estimated latency")
    for penalty in arguments.penalties:
        model = train(CONFIG, data=arguments.data, epochs=arguments.epochs, spike_penalty=penalty)
        test = model.load_data("test", arguments.data)
        accuracy = evaluate(model, test).accuracy
        costs = estimate(model, test.subset(slice(ESTIMATE_SAMPLES)), arguments.chip).to_dict()
        print(
            f"{penalty:7g}  {accuracy:8.2%}  {costs['spikes']:7.0f}  "
            f"{costs['energy_joules'] * 1e6:13.1f} uJ  {costs['latency_seconds'] * 1e3:14.2f} ms",
            flush=True,
        )


if __name__ == "__main__":
    main()
