"""One Apprise URL. Any part of it may be a secret, so none is ever shown, and nor is Apprise's own log."""

import logging
import re
from pathlib import Path
from typing import Any

from faintwatch.errors import InputError
from faintwatch.notifying.wording import Notification

_PATIENCE_S = 18.0
"""With a second try without the picture and the wait before a retry, this stays under a minute."""
_PASSWORDS = re.compile(r"(?<=://)([^/:@]*):[^/@]*(?=@)|(?<=[?&])pass(?:word)?=[^&]*")
_REASONS = {
    r"ssl|tls|certificate": "the secure connection failed",
    r"authenticat|authoriz": "it refused the login",
    r"timed? ?out|could not be delivered": "it did not answer in time",
    r"connection|socket": "it cannot be reached, or refused the login",
}


class Receiver:
    """For one thread at a time. `number` is the URL's place among those given, from 1."""

    def __init__(self, url: str, number: int) -> None:
        # Without a handler, Python prints the warnings of Apprise and its libraries, which quote URLs.
        for name in ("apprise", "urllib3", "requests", "paho"):
            logging.getLogger(name).addHandler(logging.NullHandler())
            logging.getLogger(name).propagate = False
        self._url = url
        service = self._open()
        if service is None:
            raise InputError(
                f"URL {number} is not one that Apprise can use (it is not shown, as it may hold a secret); "
                "they look like json://host/path, mqtt://host/topic or mailto://user:password@host"
            )
        self._service: Any = service
        self.name = f"URL {number} ({service.service_name})"
        self.identity = _PASSWORDS.sub(lambda match: match[1] or "", url)
        """The same when a wrong password has been put right. It may still hold a token."""
        self.takes_pictures = bool(service.attachment_support)
        self.max_characters = int(service.body_maxlen) - (0 if service.title_maxlen > 0 else 80)
        """Of a body. A service that has no titles gets them at its start."""

    def send(self, notification: Notification, picture: Path | None = None) -> str | None:
        """Returns None if the service took it, and otherwise why not."""
        import apprise

        self._service = self._service or self._open()
        result = apprise.Apprise(self._service).notify(
            notification.body,
            notification.title,
            apprise.NotifyType(notification.severity),
            apprise.NotifyFormat.TEXT,
            attach=picture and str(picture),
            timeout=_PATIENCE_S,
        )
        if result:
            return None
        self._service = None  # The next attempt gets a new connection.
        return _reason(" ".join(entry.message for entry in result.logs()))

    def _open(self) -> Any:
        import apprise

        asset = apprise.AppriseAsset(
            app_id="Faintwatch",
            app_desc="Faintwatch",
            app_url="",
            image_url_mask="",
            image_url_logo="",
            async_mode=False,
        )
        url = self._url
        if re.match(r"mqtts?://", url, re.IGNORECASE) and not re.search(r"[?&]qos=", url, re.IGNORECASE):
            # At level 0 the broker acknowledges nothing, so an alarm sent as it goes down is lost unseen.
            url += "&qos=1" if "?" in url else "?qos=1"
        try:
            return apprise.Apprise.instantiate(url, asset)
        except Exception:
            return None


def _reason(complaints: str) -> str:
    """In words of our own, as Apprise's may quote the URL."""
    if status := re.search(r"error=([1-5]\d\d)\b", complaints):
        return f"it answered with HTTP status {status[1]}"
    matching = (words for pattern, words in _REASONS.items() if re.search(pattern, complaints, re.IGNORECASE))
    return next(matching, "it did not take the message")
