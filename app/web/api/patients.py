"""/api/v1/patients."""

import base64

import orjson
from starlette.responses import Response

from app.catalog.patients import Record
from app.dicom import identity, worklist_items
from app.dicom.identity import demographics
from app.errors import BadRequest
from app.services.patients import records
from app.web.api import lists, shapes, worklist
from app.web.api.shapes import API, PAGING, Page, Shape, described
from app.web.context import Call
from app.web.routes import Route, parameter


class FormerId(Shape):
    id: str
    issuer: str


class Doubt(Shape):
    study: str
    qa_item: int


class Patient(Shape):
    id: str
    issuer: str
    attributes: dict[str, object]
    """The present name, birth date and sex, and whatever else identifies them, by keyword."""
    former_ids: list[FormerId]
    """Those that have been merged into this one, or corrected to it."""
    studies: list[str]
    """The one that came last is first."""
    in_doubt: list[Doubt]
    """Studies under this ID that may be someone else's, and count toward nothing of theirs."""
    orders: list[worklist.Order]


def list_patients(call: Call) -> Response:
    """Everyone who has a study or an order, by ID. To search by name, use `/dicomweb/patients`."""
    size, wanted = shapes.page_size(call), shapes.filters(call, [lists.PATIENT]).get("patient_id")
    found = records.listed(call.archive, call.caller, _cursor(call), size + 1, wanted)
    last = orjson.dumps([*found[size - 1].patient]) if len(found) > size else None
    following = last and base64.b16encode(last).decode()
    return shapes.reply(Page(items=[_shown(call, e) for e in found[:size]], next=following or None))


def get_patient(call: Call) -> Response:
    """A former ID gives the patient who had it."""
    patient_id, issuer = call.path["patient"], call.text("issuer")
    if not f"{patient_id}{issuer or ''}".isprintable():
        raise BadRequest("A patient's ID and issuer are text")
    return shapes.reply(_shown(call, records.find(call.archive, call.caller, patient_id, issuer)))


def _shown(call: Call, record: Record) -> Patient:
    given = {key: each for key, each in record.attributes.items() if "Value" in each}
    return Patient(
        **record.patient._asdict(),
        attributes=demographics(record.attributes) | worklist_items.as_keywords(given),
        former_ids=[FormerId(**each._asdict()) for each in record.former_ids],
        studies=[each for each in record.studies if each not in record.rejected_studies],
        in_doubt=[Doubt(study=each.study, qa_item=each.id) for each in record.doubts],
        orders=worklist.shown(call, record.orders[::-1]),
    )


def _cursor(call: Call) -> identity.Patient | None:
    if not (written := call.text("cursor")):
        return None
    try:
        patient_id, issuer = orjson.loads(base64.b16decode(written))
        return identity.Patient.named(patient_id + "", issuer + "")
    except (ValueError, TypeError) as error:
        raise BadRequest("cursor is not valid: expected the next of an earlier page") from error


ISSUER = parameter("issuer", "Issuer of Patient ID. It is needed if several patients have the ID.")

ROUTES = (
    Route(
        "GET",
        f"{API}/patients",
        list_patients,
        "List patients",
        "Patients",
        {200: described("A page.", Page[Patient])},
        [400],
        (lists.PATIENT, *PAGING),
        role="reader",
    ),
    Route(
        "GET",
        API + "/patients/{patient:path}",
        get_patient,
        "Get a patient",
        "Patients",
        {200: described("The patient.", Patient)},
        [400, 404],
        [ISSUER],
        role="reader",
    ),
)
