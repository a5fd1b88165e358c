"""Generates the samples. Run ``python -m purge.service.samples`` beside ``etc/``."""

import pathlib
import subprocess
import sys

from purge.service import settings

FOLDER = pathlib.Path("etc", "purge")

_SWITCH = "# Uncomment the next line to run this task.\n#"


def generate(folder: pathlib.Path) -> dict[str, str]:
    """Return each sample's text by its name, from the generators' files in a folder."""
    configuration = _output(
        "from oslo_config.generator import main", folder / "config-generator.conf"
    )
    # A section's mere presence starts its task, and a sample must purge nothing.
    for task in settings.installed_tasks().values():
        heading = f"[{task.section}]\n"
        configuration = configuration.replace(f"\n{heading}", f"\n{_SWITCH}{heading}")
    policy = _output(
        "from oslo_policy.generator import generate_sample as main",
        folder / "policy-generator.conf",
    )
    return {"purge.conf.sample": configuration, "policy.yaml.sample": policy}


def _output(importing: str, settings: pathlib.Path) -> str:
    # A process for each, since both generators use the global configuration.
    command = [sys.executable, "-c", f"{importing}; main()", "--config-file", settings]
    return subprocess.check_output(list(map(str, command)), text=True).rstrip() + "\n"


if __name__ == "__main__":
    for name, sample in generate(FOLDER).items():
        (FOLDER / name).write_text(sample, encoding="utf-8")
