"""Writes mapping files."""

from pathlib import Path

from outbox.common.errors import UsageError


def write_file(path: Path, text: str | None) -> None:
    """Replace a file atomically, creating its folder if need be. With None, remove the file."""
    try:
        if text is None:
            path.unlink()
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.new")
        draft.write_text(text, encoding="utf-8", newline="")
        draft.replace(path)
    except OSError as error:
        raise UsageError(
            f"Cannot write {path}: {error.strerror}. Give --mappings another folder."
        ) from None
