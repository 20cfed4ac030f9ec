"""Where the pages' files are."""

from importlib.util import find_spec
from pathlib import Path

from controller.errors import RunError

FOLDER = Path(__file__).parent


def plotly_script() -> Path:
    """Found without importing plotly, which is large, and of which only this file is used."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RunError("the package plotly is missing, and the charts need its script; reinstall truesoc")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
