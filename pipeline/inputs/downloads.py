"""Downloads that wait and try again, as a public host asks of an anonymous client."""

from __future__ import annotations

import logging
from contextlib import suppress
from pathlib import Path
from time import sleep
from urllib.parse import urlsplit

import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from cellgrade.pipeline.outputs.terminal import rough_time
from cellgrade.readers.errors import CellgradeError

_log = logging.getLogger(__name__)
_WAITS_S = (1, 2, 4, 8)  # between the tries of one file, unless the host names a longer time
_LONGEST_WAIT_S = 300  # a host that asks for more is left for a later fetch
_FILES_PER_DEAD_HOST = 3  # one broken file says nothing about the others
_TIMEOUT_S = 30
_CHUNK_BYTES = 1 << 16
#: HTTP statuses after which a later try may succeed.
_TEMPORARY_STATUSES = (408, 429, 500, 502, 503, 504)


class _TryAgain(CellgradeError):
    def __init__(self, cause: str, asked_s: float = 0) -> None:
        super().__init__(cause)
        self.asked_s = asked_s


class Downloader:
    """Keeps a connection to each host, and leaves alone one that keeps failing."""

    def __init__(self) -> None:
        self._session = requests.Session()
        self._failures: dict[str, int] = {}  # files in a row, by host
        self._given_up: dict[str, str] = {}  # why, by host

    def close(self) -> None:
        self._session.close()

    def get(self, url: str, target: Path) -> None:
        host = urlsplit(url).netloc
        if host in self._given_up:
            raise CellgradeError(self._given_up[host])
        for wait_s in (*_WAITS_S, None):  # None is for the last try
            try:
                self._try(url, host, target)
            except _TryAgain as failure:
                if failure.asked_s > _LONGEST_WAIT_S:
                    wait = rough_time(failure.asked_s)
                    self._given_up[host] = f"{host} limits requests: fetch again in {wait}"
                    raise CellgradeError(self._given_up[host]) from failure
                if wait_s is None:
                    self._failures[host] = self._failures.get(host, 0) + 1
                    if self._failures[host] >= _FILES_PER_DEAD_HOST:
                        self._given_up[host] = str(failure)
                    raise
                if failure.asked_s:
                    _log.info("%s asks for a pause of %.0f s", host, failure.asked_s)
                sleep(max(wait_s, failure.asked_s))
            else:
                self._failures[host] = 0
                return

    def _try(self, url: str, host: str, target: Path) -> None:
        try:
            with self._session.get(url, stream=True, timeout=_TIMEOUT_S) as answer:
                status, asked_s = answer.status_code, _retry_after(answer)
                if status in _TEMPORARY_STATUSES or (asked_s and not answer.ok):
                    raise _TryAgain(f"{host} answered {status}: fetch again later", asked_s)
                if not answer.ok:
                    raise CellgradeError(f"{url} answered {status}")
                with target.open("wb") as stream:
                    stream.writelines(answer.iter_content(_CHUNK_BYTES))
        except (requests.ConnectionError, requests.Timeout) as error:
            raise _TryAgain(
                f"no answer from {host}: check the connection, or copy a mirror with --from"
            ) from error
        except requests.RequestException as error:
            raise _TryAgain(f"the download from {host} broke off") from error


def _retry_after(answer: requests.Response) -> float:
    """The header's seconds, or those until its date; 0 without one that can be read."""
    with suppress(KeyError, InvalidHeader):
        return float(Retry().parse_retry_after(answer.headers["Retry-After"]))
    return 0.0
