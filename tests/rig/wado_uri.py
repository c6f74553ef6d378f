"""Ask for an object by WADO-URI."""


def wado(server, data_set, accept="*/*", **params):
    where = {
        "requestType": "WADO",
        "studyUID": data_set.StudyInstanceUID,
        "seriesUID": data_set.SeriesInstanceUID,
        "objectUID": data_set.SOPInstanceUID,
    }
    return server.get(f"{server.root}/wado", accept, **where | params)
