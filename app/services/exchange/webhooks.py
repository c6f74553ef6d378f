"""Notify other systems of changes, signed as the Standard Webhooks specification lays down."""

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
from app.errors import PeerRefused
from app.services.archive import Archive
from app.services.exchange.network import Networks
from app.services.jobs import PlannedJob, Unfinished

WEBHOOK = "webhook"
"""The kind of job that posts one change. Its peer is the webhook's name, its payload the body."""

_BASE64_SECRET_PREFIX = "whsec_"


def plan_jobs(archive: Archive, changes: Sequence[Change]) -> Iterator[PlannedJob]:
    """Yield a job for each webhook and each change that it has asked for."""
    for name, webhook in archive.settings.webhooks.items():
        for change in changes:
            if change.kind in webhook.events:
                yield PlannedJob(WEBHOOK, name, asdict(change))


def run(archive: Archive, networks: Networks, job: Job) -> dict[str, Any]:
    """Sign and post a job's change. Each attempt has the same ID, and a new timestamp."""
    webhook = archive.settings.webhooks.get(job.peer)
    if webhook is None:
        raise Unfinished(f"webhooks.{job.peer} is no longer in the settings", {}, may_pass=False)
    body = orjson.dumps(job.order)
    message_id = f"change-{job.order['id']}"
    timestamp = int(time.time())
    signed_content = f"{message_id}.{timestamp}.".encode() + body
    signature = hmac.digest(_signing_key(webhook.secret), signed_content, "sha256")
    headers = {
        "Content-Type": "application/json",
        "Webhook-Id": message_id,
        "Webhook-Timestamp": str(timestamp),
        "Webhook-Signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    try:
        return {"status": networks.web.post(archive, webhook.url, headers, body, webhook.proxy)}
    except PeerRefused as error:
        raise Unfinished(str(error), {}, may_pass=False) from error


def _signing_key(secret: str) -> bytes:
    """Decode a secret in the specification's form. Any other secret is used as it is."""
    if secret.startswith(_BASE64_SECRET_PREFIX):
        with suppress(ValueError):
            return base64.b64decode(secret.removeprefix(_BASE64_SECRET_PREFIX), validate=True)
    return secret.encode()
