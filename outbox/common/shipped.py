"""Finds the folders that lie at the top of a checkout and inside this package in a wheel."""

from pathlib import Path


def shipped(folder: str) -> Path:
    package = Path(__file__).parent.parent
    in_wheel = package / "data" / folder
    return in_wheel if in_wheel.is_dir() else package.parent / folder
