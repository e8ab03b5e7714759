"""Draw a map's picture in a second process, which loads matplotlib while the map is being made."""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .picture_plan import Picture


def _as_png(picture: "Picture") -> bytes:
    from lensbench._output.style import rendered

    from .mass_picture import draw

    return rendered(draw(picture), "png")


class DrawingProcess:
    """Draws a mass map's picture in a second process.

    Give it one picture with `start`, and then ask for the result.
    """

    def __init__(self, process: "subprocess.Popen[bytes] | None") -> None:
        self._process = process

    def start(self, picture: "Picture") -> None:
        self._picture = picture
        if self._process is not None and self._process.stdin is not None:
            with suppress(OSError), self._process.stdin as pipe:
                pickle.dump(picture, pipe)

    def png(self) -> bytes:
        """Return the finished picture.

        If the other process failed, drawing here either works or shows the reason.
        """
        if self._process is not None and self._process.stdout is not None:
            image = self._process.stdout.read()
            if image.endswith(b"IEND\xaeB`\x82"):  # as every whole PNG does
                return image
        return _as_png(self._picture)


@contextmanager
def drawing_process(is_wanted: bool) -> Iterator[DrawingProcess]:
    if not is_wanted or "matplotlib.figure" in sys.modules:
        yield DrawingProcess(None)
        return
    command = [sys.executable, "-P", "-m", __name__]  # -P: the user's folder is not searched
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as process:
        try:
            yield DrawingProcess(process)
        finally:
            process.kill()


def _serve() -> None:
    import gc

    gc.disable()  # this process is short
    from .mass_picture import warm_up

    warm_up()
    sys.stdout.buffer.write(_as_png(pickle.load(sys.stdin.buffer)))
    sys.stdout.flush()
    os.close(sys.stdout.fileno())


if __name__ == "__main__":
    _serve()
