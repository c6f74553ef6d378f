"""Rewrite a stored instance as it is read.

It gets its study's corrections, and may be put in another transfer syntax, anonymized, resized, or
cut down to fewer frames. `Rewriter.plan` refuses what cannot be done before a response starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from app.catalog.records import StoredInstance, Target
from app.dicom import (
    amendments,
    dataset,
    derived_images,
    frame_extraction,
    part10,
    transfer_syntaxes,
    writer,
)
from app.dicom.amendments import AmendmentStep
from app.dicom.dataset import DataSet
from app.dicom.identity import Patient
from app.dicom.json_model import Attributes
from app.dicom.transfer_syntaxes import TransferSyntax
from app.errors import Unconvertible
from app.imaging import mpeg_2, resizing, transcode
from app.imaging.decoding import FrameStack
from app.services.archive import Archive
from app.services.retrieval import instance_files, renditions, uid_seeds
from app.services.retrieval.decode_check import DecodeCheck
from app.services.retrieval.options import RetrievalOptions
from app.services.retrieval.renditions import Rendition
from app.services.stored_files.parsing import parse_file


@dataclass(frozen=True)
class Rewrite:
    """What has been settled about rewriting one instance, before its file is read."""

    stored: StoredInstance
    syntax: TransferSyntax
    corrections: list[tuple[AmendmentStep, Attributes]]
    stack: FrameStack | None
    """The frames that go out; None if the instance has no pixel data."""
    transcodes: bool
    """The frames are decoded, and encoded again in `syntax`."""
    needs_padding: bool
    extract_uid: str
    """The new SOP Instance UID, if only some frames go out."""
    derived_uid: str | None
    """The new SOP Instance UID, if the frames are resized or compressed with loss."""
    rendition: Rendition | None
    """Has the frames ready in `syntax`."""


class Rewriter:
    """Plans and carries out the rewrites of one request."""

    def __init__(self, archive: Archive, options: RetrievalOptions) -> None:
        self._archive = archive
        self._options = options
        self._decode_check = DecodeCheck()

    def plan(
        self,
        stored: StoredInstance,
        syntax: TransferSyntax,
        corrections: list[tuple[AmendmentStep, Attributes]],
        needs_padding: bool,
    ) -> Rewrite:
        """Settle what becomes of the frames. A new UID is the same each time that it is made."""
        archive = self._archive
        options = self._options
        stack = instance_files.frames_of(archive, stored)
        if stack and options.frames:
            stack = stack.select(options.frames.indices)
        if stack and options.size:
            stack = resizing.resize(stack, instance_files.header_of(archive, stored), options.size)
        rendition = self._rendition_for(stored, syntax)
        transcodes = rendition is not None or self._needs_transcoding(stored, stack, syntax)
        sha256 = stored.file.sha256
        extract_uid = ""
        if options.frames:
            extract_uid = archive.deidentifier.uid(
                f"{sha256} {uid_seeds.of_extract(options.frames)}"
            )
        derived_uid = None
        if transcodes and (syntax.lossy or options.size):
            seed = uid_seeds.of_derived(syntax, options.quality, options.frames, options.size)
            derived_uid = archive.deidentifier.uid(f"{sha256} {seed}")
        return Rewrite(
            stored,
            syntax,
            corrections,
            stack,
            transcodes,
            needs_padding,
            extract_uid,
            derived_uid,
            rendition,
        )

    def new_target(self, rewrite: Rewrite) -> Target:
        """Return the UIDs that a rewritten instance has."""
        target = rewrite.stored.target
        if new_uid := rewrite.derived_uid or rewrite.extract_uid:
            target = replace(target, instance=new_uid)
        if not self._options.anonymize:
            return target

        def anonymized(uid: str | None) -> str | None:
            return self._archive.deidentifier.uid(uid) if uid else uid

        return Target(
            anonymized(target.study),
            anonymized(target.series),
            anonymized(target.instance),
            target.category,
        )

    def read(self, rewrite: Rewrite) -> Iterator[bytes]:
        """Yield the rewritten data set. The file is opened only when the first chunk is taken."""
        archive = self._archive
        options = self._options
        stored = rewrite.stored
        with (
            instance_files.open_file(archive, stored) as file,
            parse_file(archive, file) as (_, data_set, inflated),
            archive.incoming.scratch() as scratch,
        ):
            data_set = self._describe_new_frames(data_set, rewrite)
            if stack := rewrite.stack:
                has_compressed_frames = not stack.is_native and not stack.is_video
                if rewrite.rendition:
                    ready = rewrite.rendition.frames(stack.chosen)
                    data_set = transcode.with_ready_frames(
                        data_set, stack, ready, rewrite.syntax, scratch
                    )
                elif rewrite.transcodes:
                    data_set = transcode.convert(
                        data_set, stack, rewrite.syntax, options.quality, scratch
                    )
                elif options.frames or (rewrite.needs_padding and has_compressed_frames):
                    data_set = transcode.repack(data_set, stack)
                if rewrite.syntax != stored.file.syntax:
                    data_set = transcode.decompress_icons(data_set, stack, inflated)
            data_set = amendments.apply_to_data_set(data_set, rewrite.corrections, archive.charset)
            data_set = self._edit_attributes(data_set, stored)
            yield from writer.encode(data_set, rewrite.syntax, partial(part10.read_bulk, inflated))

    def _describe_new_frames(self, data_set: DataSet, rewrite: Rewrite) -> DataSet:
        """Make the header that of a new instance, if the frames are fewer, resized or degraded."""
        frames = self._options.frames
        if frames:
            # A derived instance refers to the stored one, and not to an extract that nobody has.
            uid = rewrite.stored.uid if rewrite.derived_uid else rewrite.extract_uid
            data_set = frame_extraction.extract_header(data_set, frames, uid)
        if isinstance(rewrite.stack, resizing.ResizedStack):
            data_set = rewrite.stack.describe(data_set)
        if rewrite.derived_uid:
            indices = frames.indices if frames else ()
            data_set = derived_images.as_derived(data_set, rewrite.derived_uid, indices)
        return data_set

    def _rendition_for(self, stored: StoredInstance, syntax: TransferSyntax) -> Rendition | None:
        """Return the rendition that has the very frames that this request would make, if any."""
        options = self._options
        has_own_quality = syntax.lossy and options.quality != transcode.DEFAULT_QUALITY
        has_other_frames = has_own_quality or options.size or options.without_bulk
        if has_other_frames or syntax not in transcode.TARGET_SYNTAXES:
            return None
        return renditions.find(self._archive, stored, syntax)

    def _needs_transcoding(
        self, stored: StoredInstance, stack: FrameStack | None, syntax: TransferSyntax
    ) -> bool:
        """Tell whether the frames have to be decoded to reach a syntax. Raises if they cannot."""
        stored_syntax = stored.file.syntax
        # Resized frames, and some frames of a video, cannot be taken from the file as they are.
        must_decode = stack and (self._options.size or (self._options.frames and stack.is_video))
        if syntax == stored_syntax and not must_decode:
            return False
        if syntax not in transcode.TARGET_SYNTAXES:
            raise Unconvertible(f"There is no encoder for the transfer syntax {syntax.name}")
        if self._options.without_bulk:
            return False
        if stack is None:
            if not transfer_syntaxes.is_known(stored_syntax.uid) or "JPIP" in stored_syntax.name:
                raise Unconvertible(
                    f"There is no decoder for the transfer syntax {stored_syntax.name}"
                )
            return False
        if not must_decode and not transcode.is_needed(stack, syntax):
            return False
        if syntax.video:
            mpeg_2.check_sop_class(stored.sop_class, syntax)
        transcode.check_convertible(stack, syntax, as_one_value=True)
        decoded_frame = self._decode_check.run(stack, range(stack.pixels.frames))
        transcode.refuse_repeated_loss(decoded_frame, syntax)
        return True

    def _edit_attributes(self, data_set: DataSet, stored: StoredInstance) -> DataSet:
        """Drop the bulk data, anonymize, and change the character set, as far as was asked."""
        if self._options.without_bulk:
            data_set = frame_extraction.without_bulk(data_set)
        if self._options.anonymize:
            # A study that may be someone else's must not get its supposed patient's pseudonym.
            patient = Patient("") if stored.is_in_doubt else stored.patient
            data_set = self._archive.deidentifier.apply(data_set, patient)
        charset = self._options.charset
        if charset is None:
            return data_set
        try:
            return dataset.convert_charset(data_set, self._archive.charset, charset)
        except UnicodeEncodeError as error:
            raise Unconvertible(f"Its text cannot be written in {charset or 'ASCII'}") from error
