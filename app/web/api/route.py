"""What happens around every management endpoint.

1. The caller is admitted, before anything else of the request is looked at.
2. The query and the body are decoded by the archive's rules.
3. FastAPI validates the parameters and resolves the dependencies.
4. The endpoint runs in one of the archive's threads.
5. FastAPI encodes its result, and the headers that every response has are added.
"""

import inspect
import re
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextvars import ContextVar
from functools import cached_property, partial, wraps
from typing import Any, TypeAlias, TypeVar
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from app.dicom import tags
from app.errors import BadRequest, LimitExceeded
from app.web import auth, negotiation
from app.web.api.dependencies import CONTEXT, RequireRole
from app.web.api.parameters import MayBeEmpty
from app.web.auth import Authorizer
from app.web.context import API, RequestContext
from app.web.responses import StreamedResponse
from app.web.routes import AccessRule
from app.web.threads import HandlerThreads

M = TypeVar("M", bound=BaseModel)

Runner: TypeAlias = Callable[[Callable[[], Any]], Awaitable[Any]]
"""Runs a function that blocks, and gives its result."""

_MAX_FAULTS_LISTED = 100

_runner: ContextVar[Runner] = ContextVar("runner")


def management_router(prefix: str, tag: str) -> APIRouter:
    """Make a router for paths under /api/v1. The tag also labels its routes in the metrics."""
    return APIRouter(prefix=API + prefix, tags=[tag], route_class=ManagementRoute)


def problem_responses(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """List an endpoint's errors for OpenAPI, which has one shared description for each status.

    Every endpoint gets 400, 401, 403 and 503, and 404 if its path has a parameter.
    """
    return {status: {} for status in statuses}


class DecodedRequest(Request):
    """The request as FastAPI is shown it, with the query and the body already decoded."""

    def __init__(
        self, context: RequestContext, query: Mapping[str, str], body: BaseModel | None
    ) -> None:
        # FastAPI asks for the JSON only if the body is labelled as JSON, and is not empty.
        headers = context.headers.mutablecopy()
        headers["Content-Type"] = negotiation.JSON
        changes = {"headers": headers.raw, "query_string": urlencode(query), CONTEXT: context}
        super().__init__({**context.request.scope, **changes})
        self.context = context
        self._model = body

    async def body(self) -> bytes:
        return b"{}"

    async def json(self) -> BaseModel | None:
        return self._model


class ManagementRoute(APIRoute):
    """A FastAPI route that admits, decodes and refuses as the rest of the archive does."""

    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        if options.get("status_code") == 204:
            options["response_class"] = Response  # which has no Content-Type
        super().__init__(path, _through_runner(endpoint), **options)
        (self.method,) = list(self.methods or ())
        self._body_model = self._find_body_model()
        self._query_fields = [
            field for dependant in _walk(self.dependant) for field in dependant.query_params
        ]
        required = self._required_role()
        self.access = AccessRule(
            template=self.path_format,
            tag=str(self.tags[0]),
            role=required.role,
            is_by_study=required.is_by_study,
            parameter_names=tuple(field.alias for field in self._query_fields),
        )

    def _find_body_model(self) -> type[BaseModel] | None:
        if self.body_field is None:
            return None
        model: object = self.body_field.field_info.annotation
        if not (isinstance(model, type) and issubclass(model, BaseModel)):
            raise TypeError(f"The body of {self.name} has to be one model")
        return model

    def _required_role(self) -> RequireRole:
        calls = (dependant.call for dependant in _walk(self.dependant))
        roles = {call for call in calls if isinstance(call, RequireRole)}
        if len(roles) != 1:
            raise TypeError(f"{self.name} has to depend on one of Reader, Writer and Admin")
        return roles.pop()

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self.method == "GET" and scope["method"] != "GET":
            # HEAD has become GET before routing, so FastAPI does not know that it is allowed.
            raise HTTPException(405, headers={"Allow": "GET, HEAD"})
        await super().handle(scope, receive, send)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self._answer

    async def _answer(self, request: Request) -> Response:
        authorizer: Authorizer = request.app.state.authorizer
        threads: HandlerThreads = request.app.state.threads
        in_thread = threads.read if self.method == "GET" else threads.write

        decoded = await in_thread(lambda: self.decode(authorizer.admit(self.access, request)))

        async def run_endpoint(endpoint: Callable[[], Any]) -> Any:
            return await in_thread(partial(auth.run_handler, decoded.context, lambda _: endpoint()))

        response = await self.respond(decoded, run_endpoint)
        auth.add_common_headers(decoded.context, response)
        return response

    def decode(self, context: RequestContext) -> DecodedRequest:
        """Read the query and the body of a request that has been admitted. This blocks."""
        # An endpoint that describes parameters by hand also reads and checks its own query.
        if "parameters" not in (self.openapi_extra or {}):
            check_unknown_parameters(context, self.method, self.access.parameter_names)
        query = {}
        for field in self._query_fields:
            value = context.query_text(field.alias)
            if value or (value == "" and MayBeEmpty() in field.field_info.metadata):
                query[field.alias] = value
        body = read_json(context, self._body_model) if self._body_model else None
        return DecodedRequest(context, query, body)

    async def respond(self, request: DecodedRequest, runner: Runner) -> Response:
        """Have FastAPI validate the parameters, call the endpoint and encode its result."""
        token = _runner.set(runner)
        try:
            response = await self._fastapi_handler(request)
        except RequestValidationError as error:
            raise BadRequest(_describe_parameter_error(error.errors()[0])) from error
        finally:
            _runner.reset(token)
        if response.media_type == negotiation.JSON:
            response.body = bytes(response.body) + b"\n"  # for the prompt after curl's output
            response.headers["Content-Length"] = str(len(response.body))
        return response

    @cached_property
    def _fastapi_handler(self) -> Callable[[Request], Awaitable[Response]]:
        return super().get_route_handler()


def check_unknown_parameters(context: RequestContext, method: str, known: tuple[str, ...]) -> None:
    """Refuse an unknown parameter that may be meant as a filter, and warn of any other.

    A list that ignored `patient=1` would answer with every patient.
    """
    is_list = method == "GET" and ("cursor" in known or "since" in known)
    for name in sorted(context.query.keys() - set(known)):
        if is_list or tags.looks_like_tag(name):
            listed = ", ".join(known) or "none"
            raise BadRequest(f"{name} is not a parameter here; there are: {listed}")
    context.warn_of_unknown_parameters(known)


def read_json(context: RequestContext, model: type[M]) -> M:
    """Read the body as JSON whatever type it claims, since curl labels it a form by default."""
    body = context.read_body("json_size")
    max_values = context.archive.limits.json_values
    if body.count(b",") >= max_values:  # each may become an error, of about a kilobyte
        raise LimitExceeded("The value count", "json_values", max_values)
    try:
        return model.model_validate_json(body or b"{}")
    except ValidationError as error:
        if error.error_count() > _MAX_FAULTS_LISTED:
            raise BadRequest(f"The body has {error.error_count()} invalid values") from error
        faults = []
        for fault in error.errors():
            place = ".".join(map(str, fault["loc"])) or "The body"
            faults.append(f"{place}: {fault['msg']}")
        raise BadRequest("; ".join(faults)) from error


def _describe_parameter_error(error: Mapping[str, Any]) -> str:
    name = error["loc"][1]
    if error["type"] in ("enum", "literal_error"):
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        reason = f"expected {' or '.join(choices)}"
    elif error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
    else:
        reason = error["msg"]
    return f"{name} is not valid: {reason}"


def _through_runner(endpoint: Callable[..., Any]) -> Callable[..., Awaitable[Any]]:
    """Wrap an endpoint so that the request's runner picks its thread, and FastAPI does not."""
    if inspect.iscoroutinefunction(endpoint):
        raise TypeError(f"{endpoint.__name__} has to be a plain function, since services block")

    @wraps(endpoint)
    async def run(**arguments: Any) -> Any:
        result = await _runner.get()(partial(endpoint, **arguments))
        if isinstance(result, StreamedResponse):
            result.background = None  # which FastAPI reads, and a stream does not set
        return result

    return run


def _walk(dependant: Dependant) -> Iterator[Dependant]:
    """Yield an endpoint, and then each of its dependencies with theirs."""
    yield dependant
    for dependency in dependant.dependencies:
        yield from _walk(dependency)
