"""The report's file: its own markup, the dashboard's scripts and styles, and the scan's data, all in one.

Scripts and styles are `data:` addresses, and the page's policy allows no other, so it cannot use the network.
"""

import base64
import hashlib
import json
import os
import re
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from string import Template

from faintwatch.analysis.result import Result
from faintwatch.atomic import replacing
from faintwatch.html_report.content import content

_OWN = Path(__file__).with_name("static")
_SHARED = Path(str(resources.files("faintwatch_client.dashboard"))) / "static"
_STYLES = (
    _SHARED / "vendor/uPlot.min.css",
    _SHARED / "base.css",
    _SHARED / "view/view.css",
    _OWN / "report.css",
)
_IMPORT = re.compile(r'^(import [^;]*? from )"([^"]+)";', re.MULTILINE)


def write_html_report(
    path: Path, result: Result, summary: Sequence[str], margin_samples: int, progress: Callable[[float], None]
) -> int:
    """Returns how many events can be seen and heard in it. The other arguments are those of `content`."""
    scan = content(result, summary, margin_samples, progress)
    modules: dict[str, str] = {}
    main = _add_module(_OWN / "report.js", modules)
    import_map = json.dumps({"imports": modules})
    chart = "\n".join(
        [f"/*\n{_read(_SHARED / 'vendor/uPlot.LICENSE')}*/", _read(_SHARED / "vendor/uPlot.iife.min.js")]
    )
    page = Template(_read(_OWN / "report.html")).substitute(
        import_map=import_map,
        import_map_hash=base64.b64encode(hashlib.sha256(import_map.encode()).digest()).decode(),
        icon=_address("image/svg+xml", _read(_SHARED / "icon.svg")),
        styles=_address("text/css", "\n".join(map(_read, _STYLES))),
        chart=_address("text/javascript", chart),
        main=_address("text/javascript", f'import "{main}";'),
        # No text in it can then end its element.
        scan=json.dumps(scan, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c"),
    )
    with replacing(path) as draft:
        draft.write_bytes(page.encode())
    return len(scan["clips"])


def _add_module(path: Path, modules: dict[str, str]) -> str:
    """Put a script and all that it imports into an import map. Returns its name there.

    The report's script names the dashboard's as if it lay beside them.
    """
    name = path.name if path.parent == _OWN else path.relative_to(_SHARED).as_posix()
    if name not in modules:
        folder = _SHARED if path.parent == _OWN else path.parent
        modules[name] = ""

        def renamed(found: re.Match[str]) -> str:
            return f'{found[1]}"{_add_module(Path(os.path.normpath(folder / found[2])), modules)}";'

        modules[name] = _address("text/javascript", _IMPORT.sub(renamed, _read(path)))
    return name


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _address(media_type: str, text: str) -> str:
    return f"data:{media_type};charset=utf-8;base64,{base64.b64encode(text.encode()).decode()}"
