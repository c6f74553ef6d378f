import os
import pty
import shutil
import subprocess

from tests.rig import samples
from tests.rig.samples import encoded, instance
from tests.rig.server import CLEAN_ENVIRONMENT, FILMROOM, filmroom


def test_folders_and_zips_go_in_beside_a_server_and_again_changes_nothing(server, tmp_path):
    loose, packed = instance(), instance()
    for name, sent in (("in/deep", loose), ("packed", packed)):
        (tmp_path / name).mkdir(parents=True)
        samples.saved(sent, tmp_path / name)
    shutil.make_archive(tmp_path / "in/bundle", "zip", tmp_path / "packed")
    (tmp_path / "in/[bold]read\x1bme.txt").write_text("hello")
    (tmp_path / "in/deep/loop").symlink_to(tmp_path / "in")
    first, again = (filmroom("import", "--data", server.data, tmp_path / "in") for _ in range(2))
    assert (first.returncode, again.returncode) == (0, 0)
    assert "[bold]read me.txt: skipped. Not DICOM" in first.stdout
    assert first.stdout.endswith("2 stored, 0 already held, 0 refused, 1 skipped\n")
    assert again.stdout.endswith("0 stored, 2 already held, 0 refused, 1 skipped\n")
    assert [server.fetch(each) for each in (loose, packed)] == [encoded(loose), encoded(packed)]


def test_a_dicomdir_brings_its_files_and_tells_of_missing_ones(tmp_path):
    media = shutil.copytree(samples.bundled("dicomdirtests"), tmp_path / "media")
    done = filmroom("import", "--data", tmp_path / "data", media / "DICOMDIR")
    assert (done.returncode, "31 stored" in done.stdout) == (0, True)
    (media / "77654033/CR1/6154").unlink()
    done = filmroom("import", "--data", tmp_path / "data", media / "DICOMDIR")
    assert (done.returncode, "6154" in done.stdout) == (1, True)


def test_a_refused_file_fails_the_command_and_a_terminal_shows_progress(tmp_path):
    reader, terminal = pty.openpty()
    command = [FILMROOM, "import", "--data", tmp_path, samples.bundled("MR_truncated.dcm")]
    done = subprocess.run(
        command, stdout=terminal, cwd=tmp_path, env=CLEAN_ENVIRONMENT | {"TERM": "xterm"}
    )
    shown = os.read(reader, 1 << 16).decode()
    os.close(reader), os.close(terminal)
    assert done.returncode == 1 and "cut short" in shown and "Importing" in shown
