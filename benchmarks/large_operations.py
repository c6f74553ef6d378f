"""Each operation that writes to the catalog, at about ten times its usual size.

Each function prepares what it needs, and runs its operations under `measure`, which names them.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import date
from typing import Any, TypeAlias

import orjson

from app.catalog.batches import in_batches
from app.dicom.json_model import Attributes, by_keyword
from benchmarks.material import new_uid
from tests.rig import samples
from tests.rig.server import Server, related

Measure: TypeAlias = Callable[[str], AbstractContextManager[object]]

INSTANCES = 5000
SERIES = 10
ORDERS = 5000
OPEN_ORDERS = 500
STUDIES = 200
STUDIES_OF_A_PATIENT = (100, 200)
"""Ten times as many as a patient with a long history has, and twice that."""
INSTANCES_ON_S3 = 600

_CT_IMAGE = "1.2.840.10008.5.1.4.1.1.2"
_DICOM_JSON = "application/dicom+json"
_STEPS = "/modality-performed-procedure-steps"
_TODAY = f"{date.today():%Y%m%d}"


@dataclass(frozen=True)
class Study:
    """A CT study of small slices under a whole header, in series of equal length."""

    uid: str
    patient_id: str
    instances: int
    series: int = 1

    @property
    def path(self) -> str:
        return f"/studies/{self.uid}"

    def series_uid(self, series: int) -> str:
        return f"{self.uid}.{100 + series}"

    def instance_uids(self, series: int) -> list[str]:
        count = self.instances // self.series
        return [f"{self.series_uid(series)}.{100_000 + number}" for number in range(count)]

    def files(self, series: int, **attributes: object) -> list[bytes]:
        """Encode one slice, and make the others by replacing its UID."""
        uids = self.instance_uids(series)
        data_set = samples.read(samples.bundled("CT_small.dcm").read_bytes())
        del data_set.DataSetTrailingPadding
        values = {
            "StudyInstanceUID": self.uid,
            "SeriesInstanceUID": self.series_uid(series),
            "SOPInstanceUID": uids[0],
            "PatientID": self.patient_id,
            "StudyDate": _TODAY,
            "CTDIvol": 10.0,
            "Rows": 2,
            "Columns": 2,
        }
        data_set.update(samples.item(**values | attributes))
        data_set.PixelData = bytes(8)
        first = samples.encoded(data_set)
        return [first.replace(uids[0].encode(), uid.encode()) for uid in uids]

    def all_files(self) -> list[bytes]:
        return [file for series in range(self.series) for file in self.files(series)]

    def references(self, series: int) -> list[Attributes]:
        return [
            by_keyword(ReferencedSOPClassUID=_CT_IMAGE, ReferencedSOPInstanceUID=uid)
            for uid in self.instance_uids(series)
        ]


def worklist(server: Server, measure: Measure) -> None:
    _load_orders(server, "OPEN", OPEN_ORDERS, _TODAY)
    files = [Study(new_uid(), f"WALK-IN{n}", 1).files(0)[0] for n in range(STUDIES)]
    with measure(f"{STUDIES} studies with no order, beside {OPEN_ORDERS} open orders"):
        _store(server, files)
    with measure(f"Load {ORDERS:,} orders"):
        _load_orders(server, "NEXT", ORDERS, "20990101")


def patient(server: Server, measure: Measure) -> None:
    _store(server, Study(new_uid(), "ONE", 1).files(0))
    for count in STUDIES_OF_A_PATIENT:
        _store(server, [Study(new_uid(), f"MANY{count}", 1).files(0)[0] for _ in range(count)])
        many = {"patient": {"id": f"MANY{count}"}}
        for name, path, body in (
            ("Correct", "corrections", many | {"attributes": {"PatientName": "Right^Name"}}),
            ("Merge", "corrections/merge", many | {"into": {"id": "ONE"}}),
        ):
            _correct_and_undo(server, measure, f"{name} a patient of {count} studies", path, body)


def large_study(server: Server, measure: Measure) -> None:
    study = Study(new_uid(), "LARGE", INSTANCES, SERIES)
    files = study.all_files()
    with measure(f"Store a study of {INSTANCES:,} instances, and work out its dose"):
        _store(server, files)
    for operations in (_correct, _reject, _report, _resolve_doubts, _preserve, _delete):
        operations(server, measure, study)


def purge_on_s3(server: Server, measure: Measure) -> None:
    study = Study(new_uid(), "PURGED", INSTANCES_ON_S3)
    _store(server, study.all_files())
    entry = _trash(server, study, study.path)
    with measure(f"Purge a study of {INSTANCES_ON_S3} instances on S3"):
        server.api("DELETE", entry)


def _correct(server: Server, measure: Measure, study: Study) -> None:
    other = Study(new_uid(), "OTHER", 1)
    _store(server, other.all_files())
    with measure("A new version of one of its instances"):
        _store(server, study.files(0, ImageComments="Again")[:1])
    whole, series = {"study": study.uid}, {"series": study.series_uid(1)}
    half = [study.series_uid(number) for number in range(SERIES // 2)]
    for name, path, body in (
        ("Correct it", "corrections", whole | {"attributes": {"StudyID": "2"}}),
        ("Move it", "corrections/move", whole | {"to": {"id": other.patient_id}}),
        ("Correct a series", "corrections", series | {"attributes": {"SeriesNumber": "7"}}),
        ("Move a series", "corrections/move-series", series | {"to": other.uid}),
        ("Split it in half", "corrections/split", whole | {"series": half}),
    ):
        _correct_and_undo(server, measure, name, path, body)


def _reject(server: Server, measure: Measure, study: Study) -> None:
    one = {"series": study.series_uid(2), "instance": study.instance_uids(2)[0]}
    for name, target in (("Reject one image", one), ("Reject all of it", {})):
        with measure(f"{name}, and undo that"):
            body = {"study": study.uid, "reason": "quality", **target}
            rejection = server.api("POST", "rejections", body)
            server.api("POST", f"rejections/{rejection['id']}/undo")


def _report(server: Server, measure: Measure, study: Study) -> None:
    references = [each for series in range(SERIES) for each in study.references(series)]
    with measure("Commit to all of it"):
        request = by_keyword(ReferencedSOPSequence=references)
        _post_json(server, f"/commitment-requests/{new_uid()}", request)
    with measure("A performed step that lists all of it"):
        _perform_step(server, study, PerformedProcedureStepStatus="COMPLETED")
    with measure("Hold it for a wrong worklist entry, and release it"):
        wrong_entry = by_keyword(CodeValue="110514", CodingSchemeDesignator="DCM")
        _perform_step(
            server,
            study,
            PerformedProcedureStepStatus="DISCONTINUED",
            PerformedProcedureStepDiscontinuationReasonCodeSequence=wrong_entry,
        )
        _resolve(server, study, "step", "accept")


def _resolve_doubts(server: Server, measure: Measure, study: Study) -> None:
    new_patient = {"patient": {"id": "STRANGER"}}
    for number, (verdict, body) in enumerate((("reject", None), ("separate", new_patient))):
        with measure(f"Someone else's series comes into it; QA verdict `{verdict}`"):
            _store(server, study.files(SERIES + number, PatientName=f"Stranger^{number}"))
            _resolve(server, study, "patient", verdict, body)


def _preserve(server: Server, measure: Measure, study: Study) -> None:
    with measure("`backup`"):
        server.command("backup", "backup").check_returncode()
    with measure("`verify --repair`"):
        server.command("verify", "--repair").check_returncode()


def _delete(server: Server, measure: Measure, study: Study) -> None:
    series = f"{study.path}/series/{study.series_uid(3)}"
    with measure("Delete one image, and restore it"):
        entry = _trash(server, study, f"{series}/instances/{study.instance_uids(3)[0]}")
        server.api("POST", f"{entry}/restore")
    with measure("Delete it"):
        entry = _trash(server, study, study.path)
    with measure("Restore it"):
        server.api("POST", f"{entry}/restore")
    (restored,) = server.find(StudyInstanceUID=study.uid)
    assert restored.NumberOfStudyRelatedInstances == INSTANCES
    entry = _trash(server, study, study.path)
    with measure("Purge it"):
        server.api("DELETE", entry)


def _store(server: Server, files: Iterable[bytes]) -> None:
    for batch in in_batches(files, 100):
        server.post(related(*batch)).raise_for_status()


def _post_json(server: Server, path: str, data_set: Attributes) -> None:
    server.post(orjson.dumps(data_set), _DICOM_JSON, path).raise_for_status()


def _load_orders(server: Server, prefix: str, count: int, day: str) -> None:
    lines = ["PatientID,PatientName,AccessionNumber,Modality,Date"]
    lines += [f"{prefix}{n},Name{n}^Given,{prefix}{n},CT,{day}" for n in range(count)]
    options: dict[str, Any] = {"content": "\n".join(lines), "headers": {"Content-Type": "text/csv"}}
    assert len(server.api("POST", "worklist", **options)["items"]) == count


def _correct_and_undo(
    server: Server, measure: Measure, name: str, path: str, body: dict[str, Any]
) -> None:
    with measure(f"{name}, and undo that"):
        corrections: Sequence[dict[str, Any]] = server.api("POST", path, body)["items"]
        server.api("POST", f"corrections/{corrections[0]['id']}/undo")


def _perform_step(server: Server, study: Study, **ending: object) -> None:
    path = f"{_STEPS}/{new_uid()}"
    begun = by_keyword(
        PatientID=study.patient_id,
        PerformedProcedureStepStatus="IN PROGRESS",
        ScheduledStepAttributesSequence=by_keyword(StudyInstanceUID=study.uid),
    )
    _post_json(server, path, begun)
    performed = [
        by_keyword(
            SeriesInstanceUID=study.series_uid(series),
            ReferencedImageSequence=study.references(series),
        )
        for series in range(study.series)
    ]
    _post_json(server, f"{path}?update", by_keyword(PerformedSeriesSequence=performed, **ending))


def _resolve(server: Server, study: Study, kind: str, verdict: str, body: object = None) -> None:
    items = server.listed("qa", study=study.uid, state="open")
    (item,) = [item for item in items if item["kind"] == kind]
    server.api("POST", f"qa/{item['id']}/{verdict}", body)


def _trash(server: Server, study: Study, path: str) -> str:
    """Delete something, and return the path of its entry in the trash."""
    server.http.delete(path).raise_for_status()
    return f"trash/{max(entry['id'] for entry in server.listed('trash', study=study.uid))}"
