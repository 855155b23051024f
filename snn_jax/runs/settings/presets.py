"""The presets: the config files that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


def presets() -> dict[str, Path]:
    """The files of configs/, which a wheel carries inside the package."""
    folder = (
        _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
    )
    return {path.stem: path for path in sorted(folder.glob("*.py"))}
