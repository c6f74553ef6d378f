"""True size, colour, the Presentation LUT and the rest, as DCMTK and pynetdicom receive them."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from pydicom import dcmread
from pynetdicom import AE, evt
from pynetdicom.sop_class import (
    BasicColorImageBox,
    BasicColorPrintManagementMeta,
    BasicGrayscalePrintManagementMeta,
)

from app.config import Settings
from app.errors import BadRequest
from app.services.archive import Archive
from app.services.exchange import printing
from app.services.jobs import Unfinished
from app.services.startup import opening
from bridge import client
from tests.rig import calls
from tests.rig.calls import CALLER
from tests.rig.printers import dcmtk_printer
from tests.rig.samples import image, item, pdf, uid
from tests.rig.server import wait_for
from tests.services.exchange.test_print_failures import send_without_delay

WHITE = np.full((100, 60), 255, "u1")
WINDOW = {"WindowCenter": 128, "WindowWidth": 256}
COLOURS = np.array([[[255, 0, 0], [0, 255, 0], [0, 0, 255]]] * 3, "u1")
NO_FONT_HAS = "\U000e0200"  # which Unicode has not assigned
DCMTK_PRINTER = r"""
DisplayFormat = 1,1\1,2\2,1
FilmSizeID = 8INX10IN\14INX17IN
MediumType = PAPER
MagnificationType = CUBIC
Configuration_1 = GAMMA=2\CS3
SupportsImageSize = {has_image_size}
SupportsPresentationLUT = true
"""


@contextmanager
def dcmprscp(server, folder, has_image_size, **film):
    abilities = DCMTK_PRINTER.format(has_image_size=str(has_image_size).lower())
    with dcmtk_printer(folder, abilities) as port:
        yield server.add_peer(port, film=film)


def print_job(server, title, sent, **film):
    request = {"study": sent.StudyInstanceUID, "film": film}
    path = f"jobs/{server.api('POST', f'peers/{title}/print', request, 202)['id']}"
    return wait_for(lambda: (job := server.api("GET", path))["state"] in ("done", "failed") and job)


def test_dcmprscp_gets_true_size_a_chosen_layout_and_a_presentation_lut(server, tmp_path):
    values = {"PixelSpacing": [1, 0.5], "PatientName": f"Doe^{NO_FONT_HAS}", **WINDOW}
    first = image(WHITE, **values)
    server.store(first, image(WHITE, first, **values))
    defaults = {"configuration": "GAMMA=2\\CS3", "illumination": 2500, "ambient_light": 0}
    with dcmprscp(server, tmp_path, True, size="8INX10IN", **defaults) as title:
        flags = ["--true-size", "--layout", "auto", "--film", "label=Röntgen"]
        done = server.command("print", title, first.StudyInstanceUID, *flags)
    font_warning, label_warning, count = done.stdout.splitlines()
    assert "No font has" in font_warning and "ASCII" in label_warning and count == "1 film printed"

    (film,) = map(dcmread, tmp_path.glob("SP_*"))
    box = film.FilmBoxContentSequence[0]
    assert (box.ImageDisplayFormat, box.FilmOrientation) == ("STANDARD\\2,1", "LANDSCAPE")
    assert [box.ConfigurationInformation, box.Illumination, box.ReflectedAmbientLight] == [
        *defaults.values()
    ]
    assert film.PresentationLUTContentSequence[0].PresentationLUTShape == "IDENTITY"

    # Measure the picture and the scale bar as a ruler would on the film.
    pixels = dcmread(next(tmp_path.glob("HG_*"))).pixel_array
    mm = film.ImageBoxContentSequence[0].RequestedImageSize / pixels.shape[1]
    width = np.count_nonzero(pixels[0])
    height = np.argmin(pixels[:, pixels.shape[1] // 2])
    assert (width * mm, height * mm) == pytest.approx((30, 100), abs=0.1)
    assert np.count_nonzero(pixels[:height]) == width * height
    bar = pixels[pixels.any(axis=1)][-1]
    assert np.count_nonzero(bar) * mm == pytest.approx(50, abs=0.4)


def test_a_dcmprscp_with_neither_true_size_nor_colour(server, tmp_path):
    sent = server.store(image(COLOURS, PixelSpacing=[1, 1], PatientName=NO_FONT_HAS))
    with dcmprscp(server, tmp_path, False) as title:
        refused = print_job(server, title, sent, true_size=True)
        assert refused["state"] == "failed" and "at true size" in refused["error"]
        assert not list(tmp_path.glob("SP_*"))
        done = print_job(server, title, sent, colour=True, presentation_lut="lin od")
    font_warning, colour_warning = done["result"]["warnings"]
    assert "No font has" in font_warning and "printed in grey" in colour_warning
    (film,) = map(dcmread, tmp_path.glob("SP_*"))
    assert film.PresentationLUTContentSequence[0].PresentationLUTShape == "LIN OD"
    top = dcmread(next(tmp_path.glob("HG_*"))).pixel_array[0]
    assert (top[5], top[-5]) == (76, 29)  # the luminance of red and of blue


class Printer:
    """Prints in grey and in colour, and answers N-SET and N-ACTION as it is told to."""

    def __init__(self):
        self.reset()

    def reset(self, on_image=(0, None), on_print=0, **film_box):
        self.on_image, self.on_print, self.film_box = on_image, on_print, film_box
        self.created, self.images, self.printed = [], [], 0

    def create(self, event):
        self.created.append(event.attribute_list)
        boxes = [item(ReferencedSOPInstanceUID=uid())]
        made = item(AffectedSOPInstanceUID=uid(), ReferencedImageBoxSequence=boxes, **self.film_box)
        return 0, made

    def set(self, event):
        classes = (event.context.abstract_syntax, event.request.RequestedSOPClassUID)
        self.images.append((classes, event.modification_list))
        return self.on_image

    def act(self, _):
        self.printed += 1
        return self.on_print, None


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    printer, entity = Printer(), AE()
    entity.add_supported_context(BasicGrayscalePrintManagementMeta)
    entity.add_supported_context(BasicColorPrintManagementMeta)
    handlers = [
        (evt.EVT_CONN_OPEN, send_without_delay),
        (evt.EVT_N_GET, lambda _: (0, item(PrinterStatus="NORMAL"))),
        (evt.EVT_N_CREATE, printer.create),
        (evt.EVT_N_SET, printer.set),
        (evt.EVT_N_ACTION, printer.act),
        (evt.EVT_N_DELETE, lambda _: 0),
    ]
    running = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    peers = {"LASER": {"host": "127.0.0.1", "port": running.server_address[1]}}
    settings = Settings(data=tmp_path_factory.mktemp("print"), peers=peers)
    with opening.prepare(Archive(settings)) as archive:

        def print_now(*images, **film):
            calls.store(archive, *images)
            request = printing.PrintRequest(images[0].StudyInstanceUID, film=film)
            networks = SimpleNamespace(dimse=client)
            return printing.print_now(archive, networks, CALLER, "LASER", request)

        yield SimpleNamespace(printer=printer, print_now=print_now)
    entity.shutdown()


def test_colour_goes_by_plane_and_grey_beside_it_as_rgb(site):
    site.printer.reset()
    first = image(COLOURS, InstanceNumber=1)
    grey = image(WHITE, first, InstanceNumber=2, **WINDOW)
    result = site.print_now(first, grey, colour=True, annotate=False, bits=12, label="Röntgen")
    assert result == {"films": 2, "printed": 2, "warnings": []}
    assert site.printer.created[0].FilmSessionLabel == "Röntgen"
    for (classes, box), due in zip(
        site.printer.images, (COLOURS, np.dstack([WHITE] * 3)), strict=True
    ):
        assert classes == (BasicColorPrintManagementMeta, BasicColorImageBox)
        (sent,) = box.BasicColorImageSequence
        assert (sent.PlanarConfiguration, sent.BitsStored) == (1, 8)
        planes = np.frombuffer(sent.PixelData, "u1")[: due.size].reshape(3, sent.Rows, -1)
        assert np.array_equal(np.dstack(planes), due)


@pytest.mark.parametrize(
    ("behaviour", "cause", "printed"),
    [
        ({"on_image": (0xB604, None)}, "shrank", 0),
        ({"on_image": (0xB609, None)}, "cropped", 0),
        ({"on_image": (0x0107, None)}, "ignored", 0),
        ({"on_image": (0, item(RequestedImageSize=100))}, "100 mm for 240 mm", 0),
        ({"FilmSizeID": "8INX10IN"}, "at most 203 by 254 mm", 0),
        ({"on_print": 0xB60A}, "Discard that film", 1),
    ],
)
def test_a_printer_that_alters_the_size_fails_the_job(site, behaviour, cause, printed):
    site.printer.reset(**behaviour)
    with pytest.raises(Unfinished, match=cause) as raised:
        site.print_now(image(WHITE, PixelSpacing=[4, 4]), true_size=True, annotate=False)
    assert (raised.value.may_pass, raised.value.result["printed"]) == (False, 0)
    assert site.printer.printed == printed


def test_a_printer_without_a_presentation_lut_prints_with_a_warning(site):
    site.printer.reset()
    (warning,) = site.print_now(image(WHITE), illumination=2000)["warnings"]
    assert "has no Presentation LUT" in warning
    assert not any("Illumination" in created for created in site.printer.created)


def test_an_image_that_is_left_out_is_named(site):
    site.printer.reset()
    sound = image(WHITE)
    result = site.print_now(sound, short := image(WHITE, sound, PixelData=bytes(2)), pdf(sound))
    (warning,) = result["warnings"]
    assert result["printed"] == 1 and f"{short.SOPInstanceUID} is not printed in full" in warning


def test_cropping_takes_the_middle_and_warns(site):
    site.printer.reset()
    ramp = np.tile(np.arange(256, dtype="u1"), (256, 1))
    film = {"true_size": True, "crop": True, "size": "A4", "annotate": False}
    result = site.print_now(image(ramp, PixelSpacing=[1, 1], **WINDOW), **film)
    assert "cut off" in result["warnings"][0]
    ((_, box),) = site.printer.images
    assert (box.RequestedImageSize, box.RequestedDecimateCropBehavior) == (194, "FAIL")
    assert box.BasicGrayscaleImageSequence[0].PixelData == ramp[:, 31:225].tobytes()


@pytest.mark.parametrize(
    ("spacing", "film", "cause"),
    [
        (None, {"true_size": True}, "no usable pixel spacing"),
        ([4, 4], {"true_size": True, "size": "A4"}, "at most 210 by 297 mm"),
        ([1, 1], {"true_size": True, "crop": True}, "give a size"),
        ([1, 1], {"true_size": True, "magnification": "none"}, "magnification=NONE"),
        (None, {"label": "a\\b"}, "label is not valid"),
        (None, {"label": "a" * 65}, "label is not valid"),
        (None, {"configuration": "é"}, "configuration is not valid"),
        (None, {"layout": "best"}, "or AUTO"),
        (None, {"layouts": "1,1 auto"}, "layouts is not valid"),
    ],
)
def test_what_cannot_be_printed_is_refused_before_the_printer_is_called(site, spacing, film, cause):
    site.printer.reset()
    with pytest.raises(BadRequest, match=cause):
        site.print_now(image(WHITE, PixelSpacing=spacing), **film)
    assert not site.printer.created
