"""Compares each deployed file with the bundle's model, to find changes that no sample shows."""

from __future__ import annotations

from exporters.deployment import Deployment
from exporters.nir.deployed import graph_differences
from exporters.target import GRAPH_FILE
from exporters.targets import get_target
from tssl_deploy.bundle import Bundle
from tssl_deploy.formats.manifest import checksums_of, read_manifest


def check_files(bundle: Bundle, expected: Deployment) -> tuple[list[str], list[str]]:
    """A sentence for each difference, and the files that could not be checked."""
    target = get_target(bundle.target)
    written = read_manifest(bundle.folder).checksums
    changes = [
        f"{GRAPH_FILE} is not the bundle's model: {change}"
        for change in graph_differences(expected, bundle.graph)
    ]
    changes += target.differences(bundle.folder, expected)
    if written is None:
        unchecked = [pattern.split("/")[0] for pattern in target.checksummed]
        return changes, list(dict.fromkeys(unchecked))
    found = checksums_of(bundle.folder, target.checksummed)
    for name in sorted(written.keys() | found.keys()):
        if name not in found:
            changes.append(f"{name} is missing.")
        elif written.get(name) != found[name]:
            changes.append(f"{name} is not the file that the export wrote.")
    return changes, []
