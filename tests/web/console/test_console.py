"""The console, in Chromium."""

import io
import re
import zipfile

import httpx
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.rig import browser, damage, dimse, samples, tools
from tests.rig.browser import photograph
from tests.rig.reports import ct_report, scan
from tests.rig.samples import encoded, instance, uid
from tests.rig.server import Server, path_of, wait_for

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>^<b>\"'&amp;"
SETTINGS = """
http.viewer_url = 'http://127.0.0.1:3000/viewer?StudyInstanceUIDs={study}'
[[reference_levels]]
quantity = 'dlp_mGy_cm'
level = 900
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    running = Server(tmp_path_factory.mktemp("console"), SETTINGS)
    running.token = running.api("POST", "tokens", {"name": "radiology", "role": "admin"})["token"]
    running.http.headers["Authorization"] = f"Bearer {running.token}"
    running.api("POST", "samples")
    yield running
    running.stop()
    assert "Traceback" not in running.log


@pytest.fixture
def page(chromium, server):
    with browser.opened(chromium) as page:
        page.goto(server.root)
        page.get_by_label("Token").fill(server.token)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name="Studies")).to_be_visible()
        yield page
        assert page.faults == []


def press(page, name):
    within = page.get_by_role("dialog") if page.get_by_role("dialog").count() else page
    within.get_by_role("button", name=name, exact=True).first.click()


def visit(page, server, address):
    page.goto(f"{server.root}/#/{address}")
    page.reload()


def screen(page):
    return np.asarray(Image.open(io.BytesIO(page.locator(".screen").screenshot())).convert("RGB"))


def test_an_empty_archive_offers_samples_and_takes_uploads(chromium, start, tmp_path):
    server = start()
    (folder := tmp_path / "scans").mkdir()
    with zipfile.ZipFile(folder / "two.zip", "w") as bundle:
        for name in "ab":
            bundle.writestr(name, encoded(instance()))
        bundle.writestr("viewer.exe", b"MZ")
    (folder / "short.dcm").write_bytes(encoded(instance(Rows=512)))
    (folder / "notes.txt").write_text("words")
    (folder / "cut.dcm").write_bytes(encoded(instance())[:-3])
    with browser.opened(chromium) as page:
        page.goto(server.root)
        expect(page.get_by_text(f"127.0.0.1 {server.port} image.dcm")).to_be_visible()
        photograph(page, "empty")
        press(page, "Add sample studies")
        expect(page.get_by_role("link", name="CompressedSamples, CT1")).to_be_visible()
        with page.expect_file_chooser() as chooser:
            press(page, "Upload a folder")
        chooser.value.set_files(folder)
        expect(page.get_by_role("dialog")).to_contain_text("Done: 3 instances stored, 1 failed")
        expect(page.get_by_role("dialog")).to_contain_text("2 other files skipped")
        expect(page.get_by_role("dialog")).to_contain_text("1 stored without all their pixels")
        expect(page.get_by_role("dialog")).to_contain_text(re.compile("cut.dcm.*cut short"))
        photograph(page, "upload")
        assert page.faults == []


def test_a_folder_is_taken_though_the_page_is_redrawn_under_it(page, tmp_path):
    def drag(kind, x=300):
        held = {"items": [], "files": [str(tmp_path)], "dragOperationsMask": 1}
        protocol.send("Input.dispatchDragEvent", {"type": kind, "x": x, "y": 300, "data": held})

    samples.saved(instance(), tmp_path)
    (tmp_path / "inner").mkdir()
    samples.saved(instance(), tmp_path / "inner")
    protocol = page.context.new_cdp_session(page)
    page.evaluate("""addEventListener("dragover", () => {
        const main = document.querySelector("main");
        main.replaceChildren(...main.cloneNode(true).children);
    })""")
    drag("dragEnter")
    drag("dragOver")
    expect(page.locator("body")).to_have_class("dropping")
    drag("dragOver", x=-10)
    expect(page.locator("body")).not_to_have_class("dropping")
    for kind in ("dragEnter", "dragOver", "drop"):
        drag(kind)
    expect(page.get_by_role("dialog")).to_contain_text("Done: 2 instances stored, 0 failed")
    expect(page.locator("body")).not_to_have_class("dropping")


def test_the_cookie_is_out_of_reach_of_scripts_and_of_other_sites(page, server):
    (cookie,) = page.context.cookies()
    assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Strict")

    def status(**headers):
        headers["Cookie"] = f"filmroom={cookie['value']}"
        return httpx.get(f"{server.url}/studies", headers=headers, trust_env=False).status_code

    foreign = status(Origin="http://127.0.0.1:1"), status(**{"Sec-Fetch-Site": "same-site"})
    assert (status(), *foreign) == (200, 401, 401)
    press(page, "Sign out")
    page.get_by_label("Token").fill("wrong")
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_have_text("The token is not known")
    photograph(page, "sign-in")


def test_search_filters_and_pages_are_in_the_address(page, server):
    visit(page, server, "studies")
    photograph(page, "studies")
    server.store(
        *(instance(PatientName="Paged^Pät", StudyDate=f"190001{n + 1:02}") for n in range(27))
    )
    page.get_by_role("searchbox").fill("pat paged")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Next").click()
    expect(page).to_have_url(re.compile("q=pat.paged&page=2"))
    page.reload()
    expect(page.locator("tbody time")).to_have_text(["1900-01-02", "1900-01-01"])
    for address, count in (("q=1ct", 1), ("from=1900-01-05&to=1900-01-07", 3), ("modality=ECG", 1)):
        visit(page, server, f"studies?{address}")
        expect(page.locator("tbody tr")).to_have_count(count)


def test_a_study_is_scrolled_windowed_and_read(page, server):
    first, *_ = slices = samples.ct_series(5, SeriesDescription="Axial", PatientID="LOOK")
    report = samples.renamed("test-SR.dcm")
    report.update(
        samples.item(
            StudyInstanceUID=first.StudyInstanceUID,
            PatientID="LOOK",
            PatientName=first.PatientName,
            PatientSex="O",
        )
    )
    server.store(*slices, samples.pdf(first), report, ct_report(950, scan(950), like=first))
    wait_for(lambda: server.listed("dose/events", study=first.StudyInstanceUID, protocol="Head"))
    visit(page, server, f"studies/{first.StudyInstanceUID}?series={first.SeriesInstanceUID}")
    expect(page.get_by_text("1 of 5")).to_be_visible()
    expect(page.get_by_role("link", name="Open in viewer")).to_have_attribute(
        "href", re.compile(f"={first.StudyInstanceUID}$")
    )
    expect(page.get_by_text("950, above 900")).to_be_visible()
    photograph(page, "study")
    before = screen(page)
    page.locator(".screen").press("ArrowDown")
    page.locator(".screen").hover()
    page.mouse.wheel(0, 100)
    expect(page.get_by_text("3 of 5")).to_be_visible()
    press(page, "Lung")
    wait_for(lambda: screen(page).mean() > before.mean() + 20)
    page.locator(".screen img").drag_to(
        page.locator(".screen img"), target_position={"x": 50, "y": 50}
    )
    expect(page.get_by_label("Centre")).not_to_have_value("-600")
    page.get_by_role("searchbox").fill("instancenumber")
    expect(page.locator(".tag")).to_have_text(["(0020,0013)InstanceNumber3"])
    page.get_by_role("searchbox").fill("patient")
    page.get_by_role("columnheader", name="Source").scroll_into_view_if_needed()
    photograph(page, "study-below")
    page.get_by_role("button", name=report.SeriesDescription).click()
    expect(page.frame_locator("iframe").locator("body")).to_contain_text("A mass of")
    photograph(page, "report")
    page.get_by_role("button", name="Letter").click()
    wait_for(lambda: (np.abs(screen(page) - np.array([255, 0, 0])).sum(2) < 30).mean() > 0.05)
    photograph(page, "pdf")


def test_a_study_is_downloaded_shared_corrected_deleted_and_restored(page, server, chromium):
    sent, other = server.store(instance(PatientName="Before")), server.store(instance())
    visit(page, server, f"studies/{sent.StudyInstanceUID}")
    press(page, "Download")
    with page.expect_download() as download:
        press(page, "Download")
    assert len(zipfile.ZipFile(download.value.path()).namelist()) == 1
    press(page, "Share")
    press(page, "Make a link")
    shared = page.get_by_label("Link", exact=True).input_value()
    press(page, "Close")
    with browser.opened(chromium) as guest:
        guest.goto(shared)
        expect(guest.locator(".screen img")).to_be_visible()
        assert "token" not in guest.url and not guest.get_by_role("button", name="Delete").count()
        guest.goto(f"{server.root}/#/studies/{other.StudyInstanceUID}")
        expect(guest.get_by_role("alert")).to_contain_text("no such study")
    press(page, "Correct")
    page.get_by_label("Name").fill("After^All")
    photograph(page, "correct")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="After, All")).to_be_visible()
    press(page, "Delete")
    press(page, "Move to trash")
    expect(page.get_by_role("heading", name="Studies")).to_be_visible()
    page.get_by_role("link", name="Trash").click()
    page.get_by_role("row", name="After, All").get_by_role("button", name="Restore").click()
    wait_for(lambda: server.get(path_of(sent)).is_success)


def test_a_study_whose_decision_was_lost_is_put_before_a_person(chromium, start):
    server = start()
    sent = server.store(instance(PatientName="Mistyped"))
    correction = {"study": sent.StudyInstanceUID, "attributes": {"PatientName": "Right^Name"}}
    server.api("POST", "corrections", correction)
    server.stop()
    damage.cut_off(max(server.data.glob("journal/studies/*/*.json")))
    damage.lose_catalog(server.data)
    assert server.command("reindex").returncode == 1
    server = start()
    with browser.opened(chromium) as page:
        visit(page, server, "qa")
        expect(page.get_by_text("A decision about this study has been lost")).to_be_visible()
        expect(page.locator(".card button")).to_have_text(["It is right", "Move to trash"])
        photograph(page, "qa-journal")
        press(page, "It is right")
        press(page, "Confirm")
        wait_for(lambda: server.listed("qa", state="accepted"))
        assert page.faults == []


def test_a_stranger_a_refused_instance_and_a_poor_series_are_put_right(chromium, start):
    server = start()
    known = server.store(instance(PatientName="Ash^Ann", SeriesDescription="Blurred"))
    server.store(instance(PatientID=known.PatientID, PatientName="Birch^Bea"))
    assert dimse.store(server, instance(known, PatientID="ELM", PatientName="Elm^Ed")) == 0x0106
    with browser.opened(chromium) as page:
        visit(page, server, "qa")
        expect(page.get_by_text("kept aside", exact=True)).to_be_visible()
        photograph(page, "qa-kinds")
        press(page, "No, another person")
        page.get_by_role("dialog").get_by_label("Patient ID").fill("BIRCH")
        press(page, "Confirm")
        expect(page.get_by_text(f"{known.PatientID} → BIRCH")).to_be_visible()
        press(page, "File as they came")
        press(page, "Confirm")
        expect(page.get_by_text("Nothing here needs a decision.")).to_be_visible()
        assert {each.PatientID for each in server.find()} == {known.PatientID, "BIRCH", "ELM"}

        visit(page, server, f"studies/{known.StudyInstanceUID}")
        press(page, "Reject")
        page.get_by_role("dialog").get_by_role("button", name="Reject").click()
        row = page.get_by_role("row", name="quality")
        expect(row).to_be_visible()
        assert not server.find(PatientID=known.PatientID)
        row.get_by_role("button", name="Undo").click()
        page.get_by_role("dialog").get_by_role("button", name="Undo").click()
        expect(row).to_contain_text("reversed")
        assert server.find(PatientID=known.PatientID) and page.faults == []


def test_qa_orders_peers_and_jobs(page, server):
    known = server.store(instance(PatientName="Right^Name"))
    doubted = server.store(instance(PatientID=known.PatientID, PatientName="Wrong^Name"))
    page.get_by_role("link", name="QA").click()
    expect(page.locator("mark")).to_have_text(["Wrong^Name", "Right^Name"])
    press(page, "Take the known values")
    press(page, "Confirm")
    expect(page.get_by_text("Wrong^Name → Right^Name")).to_be_visible()

    page.get_by_role("link", name="Worklist").click()
    press(page, "New order")
    for label, value in (("Name", "Doe^Jane"), ("Patient ID", "W1"), ("Modality", "ct")):
        page.get_by_role("dialog").get_by_label(label).fill(value)
    photograph(page, "order")
    press(page, "Save")
    expect(page.get_by_role("row", name="Doe, Jane")).to_contain_text("scheduled")

    with dimse.provider("1.2.840.10008.1.1") as peer:
        page.get_by_role("link", name="Peers").click()
        press(page, "Add a peer")
        for label, value in (("AE title", "WS1"), ("Host", "127.0.0.1"), ("Port", peer.port)):
            page.get_by_label(label).fill(str(value))
        press(page, "Add")
        page.get_by_role("row", name="WS1").get_by_role("button", name="Echo").click()
        expect(page.get_by_text("Answered in")).to_be_visible()
        visit(page, server, f"studies/{doubted.StudyInstanceUID}")
        press(page, "Send")
        page.get_by_label("To").select_option("WS1")
        press(page, "Send")
        wait_for(lambda: server.jobs(state="failed"))
    with dimse.provider(doubted.SOPClassUID, port=peer.port) as peer:
        visit(page, server, "jobs?state=failed")
        press(page, "Retry")
        wait_for(lambda: peer.stored)


def test_a_job_is_cancelled_and_retried(page, server):
    sent, port = server.store(instance()), tools.free_port()
    title = server.add_peer(port)
    server.api("POST", f"peers/{title}/send", {"study": sent.StudyInstanceUID})
    visit(page, server, f"jobs?peer={title}")
    press(page, "Cancel")
    expect(page.get_by_role("row", name=title)).to_contain_text("cancelled")
    wait_for(lambda: not server.jobs(peer=title)[0]["is_stopping"])
    with dimse.provider(sent.SOPClassUID, port=port) as peer:
        visit(page, server, "jobs?state=cancelled")
        photograph(page, "cancelled-job")
        press(page, "Retry")
        wait_for(lambda: peer.stored)


@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 768)])
def test_every_page_shows_markup_as_text_and_fits(page, server, scheme, width):
    named = {"PatientName": MARKUP, "PatientID": f"<i>{uid()[-6:]}"}
    sent = server.store(
        instance(StudyDescription=MARKUP, SeriesDescription=MARKUP, StudyDate="20300101", **named)
    )
    gone = server.store(instance(**named))
    server.http.delete(path_of(gone, "study"))
    server.store(instance(PatientID=named["PatientID"], PatientName="Other^Name"))
    doses = [
        ct_report(n, scan(n, protocol=p), StationName="CT1")
        for p in ("Head", MARKUP)
        for n in (400, 620, 700, 810, 990)
    ]
    server.store(*doses)
    server.api("POST", "worklist", named)
    server.api("POST", f"peers/{server.add_peer(1, '<b>')}/send", {"study": sent.StudyInstanceUID})
    wait_for(lambda: server.listed("dose/events", study=doses[-1].StudyInstanceUID))
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": width, "height": 860})
    pages = [
        "studies",
        f"studies/{sent.StudyInstanceUID}",
        "worklist",
        "qa",
        "dose",
        "peers",
        "jobs",
        "trash",
        "audit",
        "system",
    ]
    for number, address in enumerate(pages):
        visit(page, server, address)
        expect(page.locator("h1")).to_be_visible()
        assert address == "system" or "<" in page.locator("main").inner_text(), address
        assert not page.locator("img[src=x], main i, h1 b, td b").count()

        assert page.evaluate("document.documentElement.scrollWidth") <= width, address
        photograph(page, f"{scheme}-{number}")
