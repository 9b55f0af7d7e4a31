"""Runs the image with Docker or, where no engine answers, with buildah in a chroot."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass, field

IMAGE = os.environ.get("IMAGE", "bids-mcdpc")
UID = 1234  # nobody in the image has it


@dataclass
class Run:
    """Always as UID, on a read-only image, and without a network."""

    command: list[str]
    entrypoint: list[str] | None = None
    environment: dict[str, str] = field(default_factory=dict)
    mounts: list[str] = field(default_factory=list)  # as for --volume

    def words(self, engine):
        return [*(self.entrypoint or engine.inspect()["Config"]["Entrypoint"]), *self.command]

    def flags(self):
        variables = [f"--env={name}={value}" for name, value in self.environment.items()]
        return [f"--user={UID}:{UID}", *variables, *(f"--volume={m}" for m in self.mounts)]


def output_of(*words):
    """Both streams, of a command that must succeed."""
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return done.stdout


class Docker:
    def inspect(self):
        return json.loads(subprocess.check_output(["docker", "image", "inspect", IMAGE]))[0]

    def run(self, run):
        program, *words = [
            *(run.entrypoint or self.inspect()["Config"]["Entrypoint"]),
            *run.command,
        ]
        closed = ["--rm", "--read-only", "--network=none", f"--entrypoint={program}"]
        return output_of("docker", "run", *closed, *run.flags(), IMAGE, *words)


class Buildah:
    def inspect(self):
        return json.loads(subprocess.check_output(["podman", "image", "inspect", IMAGE]))[0]

    def run(self, run):
        """buildah ignores the entry point, and has no flag for a read-only image or no network."""
        with self._container() as (name, root), tempfile.TemporaryDirectory() as memory:
            os.chmod(memory, 0o777)
            closed = [f"--volume={root}/{f}:/{f}:ro" for f in ("opt", "usr", "var", "home")]
            closed.append(f"--volume={memory}:/dev/shm")  # or it would be the machine's
            if not any(mount.split(":")[1] == "/tmp" for mount in run.mounts):
                closed.append(f"--volume={root}/tmp:/tmp:ro")
            start = ["unshare", "--net", "buildah", "run", "--isolation=chroot"]
            return output_of(*start, *closed, *run.flags(), name, "--", *run.words(self))

    @contextmanager
    def _container(self):
        name = output_of("buildah", "from", "--pull-never", IMAGE).split()[-1]
        try:
            yield name, output_of("buildah", "mount", name).split()[-1]
        finally:
            output_of("buildah", "rm", name)


def find_engine():
    answers = subprocess.run("docker info", shell=True, capture_output=True).returncode == 0
    return Docker() if answers else Buildah()
