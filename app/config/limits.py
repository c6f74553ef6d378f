"""Define the limits on input. A field's docstring is its entry in docs/settings.md."""

from typing import Annotated, Self

from pydantic import ByteSize, Field, PositiveInt

from app.config.value_types import GIB, KIB, MIB, Section

_MAX_SEQUENCE_DEPTH = 80  # as deep as JSON can be written and read
_MAX_URL_LENGTH = 65_535  # httptools keeps a URL's offsets in 16 bits
_UNLIMITED = 2**62

_PositiveSize = Annotated[ByteSize, Field(gt=0)]


class Limits(Section):
    """Bounds on the size and the cost of what the archive takes on."""

    instance_size: ByteSize = ByteSize(32 * GIB)
    """The largest instance."""
    header_size: ByteSize = ByteSize(256 * MIB)
    """The largest header, bulk values aside. Each element and item counts 32 bytes more."""
    items: PositiveInt = 2_000_000
    """The most sequence items in one data set, at all depths together; and the most fragments of
    its pixel data."""
    elements: PositiveInt = 100_000
    """The most elements in one item, or at the top level of a data set."""
    values: PositiveInt = 20_000_000
    """The most values in one data set, such as the coordinates of its contours."""
    sequence_depth: Annotated[int, Field(ge=1, le=_MAX_SEQUENCE_DEPTH)] = 64
    """How deep sequences may nest."""
    inflated_size: ByteSize = ByteSize(32 * GIB)
    """The most that one deflated data set or packed file may inflate to, in all its layers."""
    zip_members: PositiveInt = 250_000
    """The most files and folders in a ZIP, tar file or disc image, with those packed within it."""
    zip_depth: Annotated[int, Field(ge=1, le=16)] = 3
    """How many layers of packing an object may lie within. A .tar.gz is two."""
    lzma_dictionary_size: _PositiveSize = ByteSize(256 * MIB)
    """The most memory for the dictionary of an xz file, or of an LZMA member of a ZIP."""
    frame_size: ByteSize = ByteSize(GIB)
    """The largest frame that is decoded, and the largest JPEG or PNG that is made an instance."""
    free_disk: ByteSize = ByteSize(GIB)
    """Storing stops when less than this is free."""
    matches: PositiveInt = 20_000
    """The most matches in one answer to a search that spans patients."""
    scanned: PositiveInt = 20_000
    """The most records that one search reads to match attributes that are not indexed."""
    counted: PositiveInt = 10_000
    """The most matches past a page that a search counts for its Warning. It is a tenth of this
    where each match needs a look-up, as for patients or names; see [Limits](limits.md)."""
    message_size: _PositiveSize = ByteSize(64 * MIB)
    """The largest commitment request, procedure step or file of orders, and the largest DIMSE
    data set that is neither an instance nor a query."""
    orders: PositiveInt = 5000
    """The most orders in one request."""
    order_columns: PositiveInt = 200
    """The most columns with a heading in a CSV file of orders."""
    http_connections: PositiveInt = 1000
    """The most connections that each web process holds. Idle ones give way to new ones."""
    url_length: Annotated[int, Field(ge=1, le=_MAX_URL_LENGTH)] = _MAX_URL_LENGTH
    """The most bytes in a request's path and query."""
    request_head_size: _PositiveSize = ByteSize(128 * KIB)
    """The largest HTTP request line with its headers."""
    request_headers: PositiveInt = 200
    """The most headers in an HTTP request."""
    parts: PositiveInt = 250_000
    """The most parts in a STOW-RS request, and the most instances in one part of metadata."""
    part_headers_size: _PositiveSize = ByteSize(16 * KIB)
    """The largest headers of one part of a multipart body."""
    json_size: _PositiveSize = ByteSize(2 * MIB)
    """The largest JSON body under `/api/v1`, other than orders."""
    json_values: PositiveInt = 50_000
    """The most values in such a body, counted by its commas."""
    associations: PositiveInt = 100
    """The most DIMSE associations at once."""
    dimse_connections: PositiveInt = 128
    """The most connections that each DIMSE process holds before they are associations. The one
    that has waited longest gives way to a new one."""
    negotiation_size: _PositiveSize = ByteSize(MIB)
    """The largest association request or acceptance."""
    command_size: _PositiveSize = ByteSize(64 * KIB)
    """The largest DIMSE command set."""
    identifier_size: _PositiveSize = ByteSize(MIB)
    """The largest identifier in a C-FIND, C-MOVE or C-GET request."""

    def for_stored_files(self) -> Self:
        """Return limits under which any stored file is read, whatever limits it was taken under."""
        lifted = ("header_size", "items", "elements", "values", "inflated_size")
        changes = dict.fromkeys(lifted, _UNLIMITED) | {"sequence_depth": _MAX_SEQUENCE_DEPTH}
        return self.model_copy(update=changes)
