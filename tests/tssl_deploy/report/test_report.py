import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import nir
import numpy as np
import pytest

from hardware_models.chips import load_chip
from tests.support.cost_bundles import (
    FORMULA,
    MARKUP,
    loihi_bundle,
    samples_file,
    truenorth_bundle,
)
from tests.support.helpers import refusal, tssl
from tests.support.networks import estimate_of, random_spikes
from tests.support.random_graphs import case_for_loihi
from tssl_deploy.report import plot_core_map, plot_rasters, plot_steps


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(" ".join(data.split()))


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return loihi_bundle(tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def report(bundle):
    path = bundle.parent / "report.html"
    outcome = tssl("report", bundle, "--data", samples_file(bundle), "-o", path, "--json")
    assert outcome.json["spikes"] > 0
    return path


def read(path):
    return Page(path.read_text(encoding="utf-8"))


def test_the_verdict_comes_first_and_every_section_follows(report):
    page = read(report)
    headings = ["Every spike agrees", "Agreement", "Accuracy", "Quantization", "Firing sparsity"]
    places = [page.texts.index(h) for h in (*headings, "Cores", "Estimated energy and latency")]
    assert places == sorted(places)
    assert page.tags.count("img") == 5
    assert any("from raw input to answer, in native" in text for text in page.texts)
    assert any("borrows Loihi 1" in text for text in page.texts)


def test_the_page_stands_alone_and_names_stay_text(report):
    page, html = read(report), report.read_text(encoding="utf-8")
    assert all(address.startswith("data:") for address in page.addresses)
    assert "url(" not in html and "@import" not in html and "default-src 'none'" in html
    assert "script" not in page.tags
    assert {MARKUP, FORMULA, "出力"} <= set(page.texts)
    assert str(report.parent) not in html


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_shows_the_name_as_text_and_the_page_requests_nothing(report, tmp_path):
    log = tmp_path / "network.json"
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-proxy-server dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}",
        f"--log-net-log={log}",
        report.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120)
    page = Page(dom.stdout)
    assert MARKUP in page.texts and "script" not in page.tags
    # The browser's own background requests have no origin. Those of a local page have "null".
    requests = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
    assert not [request["url"] for request in requests if request.get("initiator") == "null"]


def test_a_changed_weight_gives_a_failing_verdict_and_status_1(bundle, tmp_path):
    changed, path = shutil.copytree(bundle, tmp_path / "changed"), tmp_path / "report.html"
    graph = nir.read(changed / "network.nir")
    conv = next(node for node in graph.nodes.values() if isinstance(node, nir.Conv2d))
    conv.weight[0] *= -1
    nir.write(changed / "network.nir", graph)
    tssl("report", changed, "--data", samples_file(bundle), "-o", path, expect=1)
    page = read(path)
    assert "The spikes differ" in page.texts and "script" not in page.tags
    assert any(text.startswith("First difference: sample 0") for text in page.texts)
    assert page.tags.count("img") == 6


def test_a_network_that_does_not_fit_and_has_no_labels_still_gets_its_page(bundle, tmp_path):
    chip, path = tmp_path / "narrow.yaml", tmp_path / "report.html"
    chip.write_text("version: 1\nbased_on: loihi1\ninput_axons_per_core: 50\n")
    tssl("report", bundle, "--chip", chip, "-o", path)
    texts = read(path).texts
    assert "The network does not fit narrow." in texts
    assert any("no labels" in text for text in texts)


def test_a_truenorth_bundle_gets_its_page(tmp_path):
    bundle, path = truenorth_bundle(tmp_path), tmp_path / "report.html"
    tssl("report", bundle, "--data", samples_file(bundle), "-o", path)
    assert {"Every spike agrees", "cores on truenorth"} <= set(read(path).texts)


def test_the_page_does_not_replace_another_kind_of_file(bundle):
    before = (bundle / "model.pt").read_bytes()
    err = refusal("report", bundle, "-o", bundle / "model.pt")
    assert "no HTML page" in err
    assert (bundle / "model.pt").read_bytes() == before


def test_rasters_mark_exactly_the_spikes_that_differ():
    first, second = np.array([[1, 1, 0], [0, 0, 0]]), np.array([[1, 0, 0], [0, 0, 1]])
    left, right = plot_rasters({"a": first}, {"a": second}).axes
    assert left.images[0].get_array().tolist() == [[1, 2, 0], [0, 0, 0]]
    assert right.images[0].get_array().tolist() == [[1, 0, 0], [0, 0, 2]]


def test_a_lone_difference_in_a_wide_layer_can_be_kept_in_view():
    first, second = np.ones((2, 2, 5000))
    second[1, 1234] = 0
    left, _ = plot_rasters({"a": first}, {"a": second}, differences_first=True).axes
    assert (left.images[0].get_array() == 2).sum() == 1


def test_the_plots_of_costs_show_every_core_and_all_energy():
    network = case_for_loihi(7).network
    chip = load_chip("loihi1").model_copy(update={"neurons_per_core": 8})
    estimate = estimate_of(network, [random_spikes(network, 5, 2)], 5, chip)
    mesh, *layers = plot_core_map(estimate.placement).axes[0].collections
    assert len(mesh.get_paths()) == 128
    assert sum(len(layer.get_paths()) for layer in layers) == 2 * estimate.placement.cores
    energy = plot_steps(estimate).axes[0]
    assert "(nJ)" in energy.get_title("left")
    heights = sum(bar.get_height() for bar in energy.patches)
    assert heights == pytest.approx(estimate.energy_joules * 1e9)
