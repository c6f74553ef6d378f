"""Audit what a request has retrieved, once it is known how the request has ended."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from app.services.retrieval import retrieve
from app.web import problems
from app.web.context import RequestContext
from app.web.responses import StreamedResponse

T = TypeVar("T")


def run_audited(context: RequestContext, handler: Callable[[RequestContext], T]) -> T:
    """Run a handler, and audit the instances that it located. A stream is audited at its end."""
    try:
        response = handler(context)
    except Exception as error:
        _record(context, f"status {problems.status_of(error)}")
        raise
    if context.located and isinstance(response, StreamedResponse) and not response.is_finished:
        response.on_end = partial(_record_stream, context)
    else:
        _record(context)
    return response


def _record_stream(context: RequestContext, is_whole: bool) -> None:
    _record(context, "" if is_whole else "broken off")


def _record(context: RequestContext, failure: str = "") -> None:
    """Write the audit events. Leaving some instances out is both a retrieval and a failure."""
    if not context.located:
        return
    instances, kind = context.located
    detail = retrieve.audit_detail(anonymized=context.query_flag("anonymize"))
    record = partial(
        retrieve.audit_retrieval, context.archive, context.caller, instances, kind=kind
    )
    if not failure:
        record(detail)
        if context.has_left_out:
            failure = "some left out"
    if failure:
        record(f"{detail}, {failure}" if detail else failure, failed=True)
