"""Fetching data sets. Nothing is kept unless its checksum is right."""

from __future__ import annotations

import http.client
import logging
import os
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from exporters.files import atomic_file
from hardware_models.errors import TsslError
from tssl_deploy.data.reading import CHUNK_BYTES

logger = logging.getLogger(__name__)

TIMEOUT_SECONDS = 30
MAX_DOWNLOAD_BYTES = 2**28


class DownloadError(TsslError):
    """Its message is only the reason. The caller adds what was looked for."""


def require_online() -> None:
    if os.environ.get("TSSL_OFFLINE", "") not in ("", "0"):
        raise DownloadError("TSSL_OFFLINE forbids downloads")


def download(
    dataset: str, mirrors: Sequence[str], target: Path, is_intact: Callable[[Path], bool]
) -> None:
    """Fetch the file of ``target``'s name from the first mirror whose copy is intact."""
    require_online()
    if own_mirror := os.environ.get("TSSL_MIRROR"):
        mirrors = [f"{own_mirror.rstrip('/')}/{dataset}/"]
    failures = []
    for url in (mirror + target.name for mirror in mirrors):
        logger.info("Downloading %s to %s", url, target.parent)
        try:
            with atomic_file(target) as scratch:
                _fetch(url, scratch)
                if not is_intact(scratch):
                    raise DownloadError("wrong checksum")
            return
        except DownloadError as error:
            failures.append(f"{url}: {error}")
    raise DownloadError("; ".join(failures))


def _fetch(url: str, target: Path) -> None:
    with target.open("wb") as file:
        for chunk in _chunks(url):
            file.write(chunk)
            if file.tell() > MAX_DOWNLOAD_BYTES:
                raise DownloadError(f"more than {MAX_DOWNLOAD_BYTES:,} bytes")


def _chunks(url: str) -> Iterator[bytes]:
    """A generator, so that the network's errors are told apart from those of the disk."""
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response:
            while chunk := response.read(CHUNK_BYTES):
                yield chunk
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DownloadError(str(getattr(error, "reason", error))) from error
