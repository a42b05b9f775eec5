"""Pattern division multiple access with a large antenna array, as a radio link.

``__init__.pyi`` lists the public interface. Every module below is internal.
"""

from typing import Any

import lazy_loader

from baseband import display as _display
from baseband.version import __version__ as __version__

# Names load on first use, so that the command starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _render(result: Any, form: _display.Form) -> str:
    from baseband.report import notebook  # on first use, like the names above

    return notebook.result_html(result) if form == "html" else notebook.result_text(result)


_display.render = _render
