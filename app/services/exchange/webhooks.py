"""Tell other systems of changes, signed as the Standard Webhooks specification lays down."""

import base64
import hmac
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import orjson

from app.catalog.repositories.changes import Change
from app.catalog.repositories.job_queue import Job
from app.services.archive import Archive
from app.services.exchange.network import Networks
from app.services.jobs import Unfinished, Wanted

WEBHOOK = "webhook"
"""A kind of job."""


def plan(archive: Archive, changes: Sequence[Change]) -> Iterator[Wanted]:
    for name, hook in archive.settings.webhooks.items():
        for change in changes:
            if change.kind in hook.events:
                yield Wanted(WEBHOOK, name, asdict(change))


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    hook = archive.settings.webhooks.get(job.peer)
    if hook is None:
        raise Unfinished(f"webhooks.{job.peer} is no longer in the settings", {}, may_pass=False)
    body, message_id, moment = (
        orjson.dumps(job.order),
        f"change-{job.order['id']}",
        int(time.time()),
    )
    digest = hmac.digest(_key(hook.secret), f"{message_id}.{moment}.".encode() + body, "sha256")
    headers = {
        "Content-Type": "application/json",
        "Webhook-Id": message_id,
        "Webhook-Timestamp": str(moment),
        "Webhook-Signature": f"v1,{base64.b64encode(digest).decode()}",
    }
    return {"status": networks.web.post(archive, hook.url, headers, body)}


def _key(secret: str) -> bytes:
    if secret.startswith("whsec_"):
        with suppress(ValueError):
            return base64.b64decode(secret.removeprefix("whsec_"), validate=True)
    return secret.encode()
