"""Open the store that the settings name: a folder or an S3 bucket."""

from app.config import Settings, Storage
from app.errors import CannotStart
from app.storage.disk import Disk
from app.storage.store import Store


def at(settings: Settings, folder: str) -> Store:
    """Open the store for one folder of the archive, such as `objects` or `journal`."""
    if settings.storage.url is None:
        return Disk(settings.data / folder)
    return in_bucket(settings.storage, folder)


def in_bucket(settings: Storage, folder: str, profile: str | None = None) -> Store:
    """Open a folder in an S3 bucket. `profile` names an entry of the AWS credentials file."""
    try:
        from app.storage.bucket import Bucket
    except ImportError as error:
        raise CannotStart("S3 needs an extra: pip install 'filmroom[s3]'") from error
    return Bucket(settings, folder, profile)
