"""Install examples/ as ``baseband.examples``. pyproject.toml has all other settings."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["baseband*", "hw*"]), "baseband.examples"],
    package_dir={"baseband.examples": "examples"},
)
