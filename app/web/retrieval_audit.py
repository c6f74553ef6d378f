"""Audit what a request has retrieved, once it is known how the request has ended."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from app.services.retrieval import retrieve
from app.web import problems
from app.web.context import Call
from app.web.responses import Streamed

T = TypeVar("T")


def answer(call: Call, handler: Callable[[Call], T]) -> T:
    """Run a handler, and audit the instances that it located. A stream is audited at its end."""
    try:
        response = handler(call)
    except Exception as error:
        _record(call, f"status {problems.status_of(error)}")
        raise
    if call.located and isinstance(response, Streamed) and not response.is_finished:
        response.on_end = partial(_record_stream, call)
    else:
        _record(call)
    return response


def _record_stream(call: Call, is_whole: bool) -> None:
    _record(call, "" if is_whole else "broken off")


def _record(call: Call, failure: str = "") -> None:
    """Write the audit events. Leaving some instances out is both a retrieval and a failure."""
    if not call.located:
        return
    instances, kind = call.located
    detail = retrieve.described(anonymized=call.flag("anonymize"))
    record = partial(retrieve.record, call.archive, call.caller, instances, kind=kind)
    if not failure:
        record(detail)
        if call.has_left_out:
            failure = "some left out"
    if failure:
        record(f"{detail}, {failure}" if detail else failure, failed=True)
