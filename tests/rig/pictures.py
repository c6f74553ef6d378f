"""Have the archive render an image, and open the picture."""

import io

import numpy as np
from PIL import Image

from tests.rig.server import path_of

BYTES = np.arange(256, dtype="u1").reshape(16, 16)


def opened(response):
    assert response.status_code == 200, response.text
    return Image.open(io.BytesIO(response.content))


def picture(server, data_set, below="", **params):
    path = f"{path_of(server.store(data_set))}{below}/rendered"
    return np.asarray(opened(server.get(path, "image/png", **params))).astype(int)
