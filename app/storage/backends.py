"""Open the store that the settings name: a folder or an S3 bucket."""

from pathlib import Path

from app.config import Settings, Storage
from app.errors import CannotStart
from app.storage.file_store import FileStore
from app.storage.filesystem import FilesystemStore


def open_store(settings: Settings, folder: str) -> FileStore:
    """Open the store for one folder of the archive, such as `objects` or `journal`."""
    if settings.storage.url is None:
        return FilesystemStore(settings.data / folder)
    return open_s3_store(settings.storage, folder, authority=settings.tls.authority)


def open_s3_store(
    settings: Storage, folder: str, profile: str | None = None, authority: Path | None = None
) -> FileStore:
    """Open a folder in an S3 bucket. `profile` names an entry of the AWS credentials file."""
    try:
        from app.storage.s3 import S3Store
    except ImportError as error:
        raise CannotStart("S3 needs an extra: pip install 'filmroom[s3]'") from error
    return S3Store(settings, folder, profile, authority)
