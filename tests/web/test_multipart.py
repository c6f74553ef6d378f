import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.errors import Unreadable
from app.web import multipart

near_misses = st.sampled_from(
    [b"\r", b"\n", b"\r\n", b"--", b"--edg", b"\r\n--edgeX", b"x--edge", b"\0"]
)
contents = st.lists(near_misses, max_size=8).map(b"".join)


@given(
    st.lists(contents, min_size=1, max_size=3),
    st.sampled_from([b"\r\n", b"\n"]),
    st.integers(1, 40),
)
def test_parts_survive_any_chunking_and_either_line_end(bodies, end, size):
    pieces = (b"--edge" + end + b"A: b" + end + end + body + end for body in bodies)
    whole = b"preamble" + end + b"".join(pieces) + b"--edge--"
    chunks = [whole[start : start + size] for start in range(0, len(whole), size)]
    found = [(part.headers, b"".join(part.body)) for part in multipart.split(chunks, "edge")]
    assert found == [({"a": "b"}, body) for body in bodies]


def test_a_part_without_its_closing_boundary_is_not_whole():
    with pytest.raises(Unreadable, match="closing boundary"):
        for part in multipart.split([b"--edge\r\n\r\ncontent\r\n--ed"], "edge"):
            b"".join(part.body)
