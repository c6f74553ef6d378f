import io
import zipfile

import pytest
from pydicom import Dataset
from pydicom.uid import ImplicitVRLittleEndian

from app.config import Settings
from app.services.ingestion import validation
from app.services.ingestion.outcomes import Result
from tests.rig import calls, dimse, people, tools
from tests.rig.embedded import Embedded
from tests.rig.reviews import commitment_failure
from tests.rig.samples import encoded, instance, item, saved, uid
from tests.rig.server import filmroom, path_of, related, wait_for

B007, NOT_COMMITTED = 0xB007, 0x0110
COMMITMENT, WELL_KNOWN = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"


def faulty(like=None, **more):
    return instance(like, **{"Rows": 512, "Columns": 512, "PixelData": bytes(64)} | more)


def version_of(first, make=instance, **more):
    return make(first, SOPInstanceUID=first.SOPInstanceUID, **more)


def send(server, *images):
    """Store by STOW-RS, and return each instance's Warning Reason."""
    answer = server.post(related(*map(encoded, images)))
    stored = Dataset.from_json(answer.json()).ReferencedSOPSequence
    warnings = [each.get("WarningReason") for each in stored]
    assert answer.status_code == (202 if any(warnings) else 200)
    return warnings


def items(server, sent, state="open"):
    return server.listed("qa", study=sent.StudyInstanceUID, kind="pixels", state=state)


def named_by(server, review):
    return [each["instance"] for each in server.api("GET", f"qa/{review['id']}/faults")["images"]]


def resolve(server, sent, verdict):
    (review,) = items(server, sent)
    return server.api("POST", f"qa/{review['id']}/{verdict}")


def test_a_device_is_warned_and_gets_no_commitment_until_the_verdict(server, tmp_path):
    sent = faulty()
    for _ in range(2):
        said = tools.scu("storescu", server, "-d", saved(sent, tmp_path)).stdout
        assert "0xb007" in said and "has 64 bytes; its header needs 524288" in said
    assert dimse.store(server, sent, title=server.add_peer(1, warnings=False)) == 0
    assert dimse.get(server, sent)[0].PixelData == sent.PixelData

    def commitment():
        asked = item(TransactionUID=uid(), ReferencedSOPSequence=[people.reference(sent)])
        with dimse.provider(COMMITMENT) as peer:
            with dimse.associated(server, COMMITMENT, title=server.add_peer(peer.port)) as asking:
                asking.send_n_action(asked, 1, COMMITMENT, WELL_KNOWN)
            ((_, _, report),) = wait_for(lambda: peer.reports)
        return [each.FailureReason for each in report.get("FailedSOPSequence", ())]

    assert commitment() == [NOT_COMMITTED]
    resolve(server, sent, "accept")
    assert commitment() == []
    assert dimse.store(server, sent) == B007
    assert items(server, sent) == []


def test_one_item_stands_for_a_study_and_its_verdict_for_those_files_only(server):
    sound = instance()
    slices = [faulty(sound, SeriesInstanceUID=uid()) for _ in range(3)]
    assert send(server, sound, *slices) == [None, B007, B007, B007]
    (review,) = items(server, sound)
    assert named_by(server, review) == [each.SOPInstanceUID for each in slices]
    files = server.get(f"{server.root}/api/v1/qa/{review['id']}/files").content
    assert len(zipfile.ZipFile(io.BytesIO(files)).namelist()) == 3
    assert [commitment_failure(server, each) for each in (sound, slices[0])] == [0, NOT_COMMITTED]
    server.api("POST", f"qa/{review['id']}/correct", {}, status=400)

    resolve(server, sound, "accept")
    assert len(named_by(server, review)) == 3
    send(server, version_of(slices[0], faulty, PixelData=bytes(32)))
    assert [commitment_failure(server, each) for each in slices] == [NOT_COMMITTED, 0, 0]
    assert named_by(server, *items(server, sound)) == [slices[0].SOPInstanceUID]


def test_sound_versions_settle_the_item_and_are_never_replaced(server):
    first = faulty()
    second = faulty(first, PixelData=None)
    send(server, first, second)
    server.store(mended := version_of(first))
    assert commitment_failure(server, first) == 0
    assert second.SOPInstanceUID in items(server, first)[0]["cause"]
    server.store(version_of(second))
    assert (len(items(server, first)), len(items(server, first, "corrected"))) == (0, 1)

    assert send(server, first) == [B007]
    worse = server.post(related(encoded(version_of(first, faulty, Rows=None))))
    assert "would replace a sound version" in worse.text and not worse.is_success
    assert server.fetch(first) == encoded(mended) and items(server, first) == []


@pytest.mark.parametrize("policy", ["keep-first", "reject"])
@pytest.mark.parametrize("open_archive", ["local"], indirect=True)
def test_a_sound_version_is_taken_whatever_the_policy(open_archive, policy):
    archive = open_archive(duplicates=policy)
    first = faulty()
    implicit = version_of(first, faulty, syntax=ImplicitVRLittleEndian)
    outcomes = calls.store(archive, first, implicit, version_of(first))
    assert [(each.result, each.warning_status) for each in outcomes] == [
        (Result.STORED, B007),
        (Result.UNCHANGED, B007),
        (Result.REPLACED, None),
    ]


def test_the_question_and_the_verdict_come_back_from_the_trash(server):
    sound = server.store(instance())
    send(server, sent := faulty(sound))

    def restore():
        (entry,) = server.listed("trash", study=sent.StudyInstanceUID)
        server.api("POST", f"trash/{entry['id']}/restore")

    resolve(server, sent, "reject")
    assert people.instances_in(server, sent) == people.uids(sound)
    restore()
    for level in ("instance", "study"):
        assert len(items(server, sent)) == 1
        assert server.http.delete(path_of(sent, level)).is_success
        assert items(server, sent) == []
        restore()
    resolve(server, sent, "accept")
    assert server.http.delete(path_of(sent, "study")).is_success
    restore()
    assert (items(server, sent), commitment_failure(server, sent)) == ([], 0)


def test_a_rejection_names_only_the_faulty_images_in_the_trash(server):
    """A pull leaves out whatever an entry of the trash names."""
    sound = server.store(instance())
    among_sound = [faulty(sound), faulty(sound)]
    first = faulty(sound, SeriesInstanceUID=uid())
    send(server, *among_sound, first, faulty(first))
    resolve(server, sound, "reject")
    entries = server.listed("trash", study=sound.StudyInstanceUID)
    assert {(each["series"], each["instance"]) for each in entries} == {
        (first.SeriesInstanceUID, None),
        *((sound.SeriesInstanceUID, each.SOPInstanceUID) for each in among_sound),
    }
    for entry in entries:
        server.api("POST", f"trash/{entry['id']}/restore")
    assert len(named_by(server, *items(server, sound))) == 4


def test_the_question_and_the_verdict_follow_a_series_and_a_merge(server):
    retired, survivor = people.person("Old^A"), people.person("New^B")
    source, destination = instance(**retired), instance(**retired)
    server.store(source, destination, instance(**survivor))
    send(server, accepted := faulty(source, SeriesInstanceUID=uid()))
    resolve(server, source, "accept")
    send(server, asked := faulty(accepted))

    body = {"series": asked.SeriesInstanceUID, "to": destination.StudyInstanceUID}
    server.api("POST", "corrections/move-series", body)
    assert items(server, source) == []
    assert server.http.delete(path_of(source, "study")).is_success
    (entry,) = server.listed("trash", study=source.StudyInstanceUID)
    server.api("DELETE", f"trash/{entry['id']}")
    people.merge(server, retired, survivor)

    (review,) = items(server, destination)
    assert review["patient_id"] == survivor["PatientID"]
    assert named_by(server, review) == [asked.SOPInstanceUID]
    assert [commitment_failure(server, each) for each in (accepted, asked)] == [0, NOT_COMMITTED]


@pytest.mark.slow
def test_import_warns_and_the_items_outlast_the_catalog(tmp_path):
    settings = Settings(data=tmp_path / "data")
    accepted, asked = faulty(), faulty(Rows=None)
    files = [saved(each, tmp_path) for each in (accepted, asked)]
    done = filmroom("import", "--data", str(settings.data), *map(str, files))
    assert done.returncode == 0 and "2 of these with a warning" in done.stdout
    assert "with warning B007. The image has no Rows" in done.stdout
    with Embedded(settings) as server:
        resolve(server, accepted, "accept")
        send(server, faulty(asked))
        before = server.listed("qa")

    for path in settings.data.glob("catalog.*"):
        path.unlink()
    done = filmroom("reindex", "--data", str(settings.data))
    assert done.returncode == 0 and "Lost with the catalog" in done.stdout + done.stderr
    with Embedded(settings) as server:
        assert server.listed("qa") == before
        assert len(named_by(server, *items(server, asked))) == 2
        assert [commitment_failure(server, each) for each in (accepted, asked)] == [0, 0x0110]


def test_what_an_earlier_release_stored_gets_its_item_when_it_matters(tmp_path, monkeypatch):
    sound, sent_again = instance(), faulty()
    with Embedded(Settings(data=tmp_path / "data")) as server:
        with monkeypatch.context() as earlier_release:
            earlier_release.setattr(validation.faulty_images, "fault_of_entry", lambda *_: None)
            server.store(sound, version_of(sound, faulty), sent_again)
        assert server.listed("qa") == []
        assert send(server, sent_again) == [B007] and len(items(server, sent_again)) == 1
        assert commitment_failure(server, sound) == NOT_COMMITTED
        resolve(server, sound, "reject")
        assert (server.fetch(sound), commitment_failure(server, sound)) == (encoded(sound), 0)


@pytest.mark.slow
def test_a_migration_fetches_a_sound_version_and_lists_what_has_none(start, tmp_path):
    mended, beyond_help = faulty(), faulty()
    with Embedded(Settings(data=tmp_path / "old" / "data")) as old:
        send(old, sound := version_of(mended), beyond_help)
        new = start(f"[peers.OLD]\nurl = '{old.url}'")
        send(new, mended)
        done = new.command("pull", "OLD", "--all")
    assert new.fetch(mended) == encoded(sound) and items(new, mended) == []
    rows = [line.split("\t")[:2] for line in done.stdout.splitlines() if "\t" in line]
    assert rows == [[beyond_help.StudyInstanceUID, "lacks pixels"]]
