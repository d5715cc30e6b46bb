"""A long-running program whose output a test can wait for."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.server import PATIENCE_S, clean_environment, wait_for


class Command:
    """Runs `program` with `arguments` until the `with` block ends."""

    def __init__(self, *arguments, program=(sys.executable, "-m", "faintwatch"), environment=None):
        self._folder = tempfile.TemporaryDirectory(prefix="faintwatch-test-")
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._out.open("w") as out, self._err.open("w") as err:
            line = [*map(str, program), *map(str, arguments)]
            self.process = subprocess.Popen(
                line,
                stdout=out,
                stderr=err,
                cwd=self._folder.name,
                env=clean_environment() | (environment or {}),
            )

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def wait(self, condition, what="the condition"):
        def check():
            assert self.process.poll() is None, f"{self.process.args} exited:\n{self.err}"
            return condition()

        return wait_for(check, what)

    def wait_for_text(self, pattern):
        return self.wait(lambda: re.search(pattern, self.out + self.err), f"the text {pattern!r}")[0]

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, error_type, *_):
        self.process.kill()
        self.process.wait()
        err = self.err
        self._folder.cleanup()
        if error_type is not None:
            print(f"{self.process.args} said:\n{err[-4000:]}", file=sys.stderr)
        else:
            assert "Traceback" not in err, err
