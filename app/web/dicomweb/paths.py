"""The path templates of the DICOMweb resources (PS3.18 10.1.1, 12.1.1)."""

from app.web.context import DICOMWEB

STUDIES = f"{DICOMWEB}/studies"
STUDY = STUDIES + "/{study}"
SERIES = STUDY + "/series/{series}"
INSTANCE = SERIES + "/instances/{instance}"
FRAMES = INSTANCE + "/frames/{frames}"
CATEGORY = DICOMWEB + "/{category:category}"
NON_PATIENT = CATEGORY + "/{instance}"

PATIENT_RESOURCES = {STUDY: "a study", SERIES: "a series", INSTANCE: "an instance"}
"""The resources that belong to a patient, and what the routes' summaries call each."""
RESOURCES = PATIENT_RESOURCES | {NON_PATIENT: "a non-patient instance"}
"""Every resource that can be retrieved or deleted, and what the routes' summaries call each."""
