"""Builds the virtual capture device of sound_device.c, which says how a test controls it."""

import subprocess
from pathlib import Path


def plug_in(folder, tool, monkeypatch, name, channels, rate_hz):
    """Programs that start from now on see the device `name`, which plays the file `samples` in `folder`."""
    compiler, source = tool("cc"), Path(__file__).with_name("sound_device.c")
    if subprocess.run(
        [compiler, "-E", "-"], input=b"#include <alsa/asoundlib.h>", capture_output=True
    ).returncode:
        tool("asoundlib.h (libasound2-dev)")
    plugin = folder / "virtual.so"
    flags = ["-shared", "-fPIC", "-DPIC", f"-DCHANNELS={channels}", f"-DRATE={rate_hz}"]
    subprocess.run([compiler, *flags, "-o", plugin, source, "-lasound"], check=True)
    # PortAudio 19.6 fails an assertion unless one of the devices cannot be opened.
    devices = f"pcm.{name} {{ type virtual }}\npcm.absent {{ type absent }}\n"
    (folder / "alsa.conf").write_text(f'pcm_type.virtual {{ lib "{plugin}" }}\n{devices}')
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(folder / "alsa.conf"))
    monkeypatch.setenv("VIRTUAL_CARD", str(folder))
    (folder / "plugged").touch()
