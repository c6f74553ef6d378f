"""What happens to disks."""

import os


def rot(path):
    """Change the last byte, which for an image is in its pixels."""
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 0xFF]))


def cut_off(path):
    os.truncate(path, path.stat().st_size // 2)


def lose_catalog(data):
    for path in data.glob("catalog.sqlite*"):
        path.unlink()


def corrupt_catalog(data, start=4096):
    """Write over a stopped archive's catalog, by default sparing the page that opens it."""
    with (data / "catalog.sqlite").open("r+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(start)
        file.write(b"\xa5" * (size - start))
