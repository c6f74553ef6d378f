"""A program that mounts release 1's management rows, or writes its own with the helpers."""

from dataclasses import replace
from functools import partial

import openapi_spec_validator
import pytest

from app.catalog.repositories.changes import CHANGES, Change
from app.config import Settings
from app.moved_names import management_api as old
from app.web import application
from app.web.api.openapi import build_document
from app.web.routes import Route
from tests.released import surface
from tests.rig.embedded import Embedded
from tests.rig.people import merge, person, who
from tests.rig.samples import instance


def echo(call):
    body = {"id": old.path_id(call), **old.filters(call, [old.PATIENT])}
    return old.reply(body, 201, "/there")


OWN_ROWS = (
    old.listing("/api/v1/own", "List own", "Own", CHANGES, [old.STUDY]),
    old.getting("/api/v1/own/{id}", "Get own", "Own", CHANGES),
    Route("PUT", "/api/v1/own/{id}", echo, "Echo", "Own", {}, role="reader"),
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The rows are tried before the routers, so they answer every request."""
    handlers = {"Change an order": old.change_order, "Replace an order": old.change_order}
    rows = [replace(row, handler=handlers.get(row.summary, row.handler)) for row in old.routes()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(application, "table_routes", lambda _: [*rows, *OWN_ROWS])
        running = Embedded(Settings(data=tmp_path_factory.mktemp("rows") / "data"))
    with running:
        yield running


def test_the_rows_are_all_the_routes_and_give_the_whole_document():
    rows = {
        f"{row.method} {row.template}": [spec["name"] for spec in row.parameters]
        for row in old.routes()
    }
    assert rows == surface.routes()
    assert old.document(old.routes()) == build_document(application.table_routes())
    assert old.merge_patients in [row.handler for row in old.CORRECTION_ROUTES]


def test_a_document_has_only_the_rows_that_it_is_given():
    document = old.document([*OWN_ROWS, old.MEDIA_ROUTE])
    openapi_spec_validator.validate(document)
    assert list(document["paths"]) == ["/api/v1/own", "/api/v1/own/{id}", "/api/v1/media/{study}"]


def test_the_handlers_read_bodies_paths_and_queries(server):
    retired, survivor = (server.store(instance(**person("Ash"))) for _ in range(2))
    order = server.api("POST", "worklist", who(retired) | {"AccessionNumber": "A"})
    change = partial(server.api, path=f"worklist/{order['id']}", body=who(retired))
    assert change("PATCH")["AccessionNumber"] == "A"
    assert "AccessionNumber" not in change("PUT")
    assert merge(server, who(retired), who(survivor))["items"][0]["kind"] == "merge"
    assert len(server.listed("worklist", patient_id=survivor.PatientID)) == 1
    assert server.get(f"{server.root}/api/v1/media/{retired.StudyInstanceUID}").content[:2] == b"PK"
    server.api("GET", "worklist?patient=1", status=400)
    server.api("GET", "jobs/x", status=404)


def test_rows_that_are_written_with_the_helpers(server):
    first = server.store(instance())
    server.store(instance(first))
    page = server.api("GET", "own", params={"study": first.StudyInstanceUID, "limit": 1})
    (change,) = page["items"]
    assert page["next"] == str(change["id"])
    assert server.api("GET", f"own/{change['id']}") == change
    assert server.listed("own", since="2999-01-01") == []
    server.api("GET", "own?studi=1", status=400)
    assert server.api("PUT", "own/7?patient_id=P", status=201) == {"id": 7, "patient_id": "P"}
    assert "kind" in old.content(Change)["application/json"]["schema"]["properties"]
