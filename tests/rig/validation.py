"""What dciodvfy finds wrong with an object."""

from tests.rig import tools


def errors_in(file, folder):
    (folder / "checked.dcm").write_bytes(file)
    report = tools.run("dciodvfy", folder / "checked.dcm", check=False).stdout
    assert "Abort" not in report, report
    return {line for line in report.splitlines() if line.startswith("Error")}
