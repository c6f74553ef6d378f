"""A client that openapi-python-client generates from the served document, with no settings."""

import importlib
import io
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.rig import tools
from tests.rig.people import person
from tests.rig.samples import encoded, instance, read

# It needs older libraries than the archive does, so it has an environment of its own.
GENERATOR = Path(sys.prefix) / "client-generator" / "bin" / "openapi-python-client"
PACKAGE = "filmroom_client"


class Generated:
    """The generated package, what the generator said, and a client for the server."""

    def __init__(self, folder, output, server):
        self.folder, self.output = folder, output
        self.models = importlib.import_module(f"{PACKAGE}.models")
        self.File = importlib.import_module(f"{PACKAGE}.types").File
        self.client = importlib.import_module(PACKAGE).Client(
            server.root, raise_on_unexpected_status=True, httpx_args={"trust_env": False}
        )

    def call(self, operation, *path, **arguments):
        module = importlib.import_module(f"{PACKAGE}.api.{operation}")
        return module.sync(*path, client=self.client, **arguments)

    def store(self, *data_sets):
        files = [self.File(io.BytesIO(encoded(data_set)), "a.dcm") for data_set in data_sets]
        return self.call("store.store_instances", body=self.models.DicomFiles(files))


@pytest.fixture(scope="module")
def document(server):
    return server.get(f"{server.root}/openapi.json")


@pytest.fixture(scope="module")
def generated(server, document, tmp_path_factory):
    if not GENERATOR.exists():
        tools.lacking("openapi-python-client")
    folder = tmp_path_factory.mktemp("client")
    (folder / "openapi.json").write_bytes(document.content)
    command = [GENERATOR, "generate", "--path", "openapi.json", "--meta", "none"]
    # With no PATH it finds no ruff, and does not spend time on formatting.
    done = subprocess.run(command, cwd=folder, env={"PATH": ""}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        package = Generated(folder / PACKAGE, done.stdout + done.stderr, server)
        with package.client:
            yield package


def operation_ids(document):
    paths = document.json()["paths"].values()
    return [operation["operationId"] for methods in paths for operation in methods.values()]


def test_no_operation_is_lost(generated, document):
    modules = [path.stem for path in generated.folder.glob("api/*/[!_]*.py")]
    expected = [name.lower() for name in operation_ids(document)]
    assert sorted(name.replace("_", "") for name in modules) == sorted(expected)


def test_the_only_warnings_are_of_other_forms_of_a_dicomweb_body(generated):
    warnings = re.findall(r"^(?:WARNING|Unable).*\s+.*", generated.output, re.MULTILINE)
    expected = r"WARNING parsing POST /dicomweb/.*\s+Unsupported content type \S+"
    assert [warning for warning in warnings if not re.fullmatch(expected, warning)] == []


def test_models_are_named_for_what_they_are(generated, document):
    names = set(generated.models.__all__)
    assert {"Order", "OrderRequest", "Job", "JobPage", "Correction", "MergeRequest"} <= names
    of_operations = tuple(name[0].upper() + name[1:] for name in operation_ids(document))
    anonymous = names - document.json()["components"]["schemas"].keys()
    assert [name for name in anonymous if name.startswith(of_operations)] == []
    assert [name for name in names if re.search("Input|Output|ValidationError", name)] == []


def test_a_store_a_search_an_order_a_merge_and_a_download(generated):
    models = generated.models
    retired, survivor = instance(**person("Ash^Ann")), instance(**person("Birch^Ann"))
    study = retired.StudyInstanceUID

    stored = generated.store(retired, survivor)["00081199"].value
    assert [item["00081155"].value for item in stored] == [
        [retired.SOPInstanceUID],
        [survivor.SOPInstanceUID],
    ]

    (match,) = generated.call("search.search_for_studies", patient_id=retired.PatientID)
    assert match["0020000D"].value == [study]
    assert match["00100010"].value[0].alphabetic == "Ash^Ann"

    wanted = models.OrderRequest(
        patient_id=retired.PatientID, patient_name="Ash^Ann", modality="MR"
    )
    order = generated.call("worklist.add_orders", body=wanted)
    assert isinstance(order, models.Order)
    assert (order.state, order.modality) == (models.OrderState.SCHEDULED, "MR")

    merge = models.MergeRequest(
        patient=models.PatientIdentifier(retired.PatientID),
        into=models.PatientIdentifier(survivor.PatientID),
    )
    (correction,) = generated.call("corrections.merge_patients", body=merge).items
    assert (correction.kind, correction.study) == (models.CorrectionKind.MERGE, study)
    assert generated.call("worklist.get_order", order.id).patient_id == survivor.PatientID

    download = generated.call("retrieve.retrieve_study", study, accept="application/zip")
    with zipfile.ZipFile(download.payload) as files:
        (name,) = files.namelist()
        received = read(files.read(name))
    assert (received.PatientID, received.PixelData) == (survivor.PatientID, retired.PixelData)


def test_pictures_media_csv_and_problems(generated):
    generated.store(sent := instance())
    uids = sent.StudyInstanceUID, sent.SeriesInstanceUID, sent.SOPInstanceUID
    picture = generated.call("rendered.render_instance", *uids, accept="image/png")
    assert picture.payload.read(4) == b"\x89PNG"

    media = generated.call("media.export_study_as_media", sent.StudyInstanceUID)
    assert "DICOMDIR" in zipfile.ZipFile(media.payload).namelist()

    sheet = io.BytesIO(f"PatientID,PatientName\n{sent.PatientID},Ash\n".encode())
    (order,) = generated.call("worklist.add_orders", body=generated.File(sheet)).items
    assert order.patient_id == sent.PatientID

    problem = generated.call("jobs.get_job", 10**17)
    assert isinstance(problem, generated.models.Problem) and problem.status == 404
