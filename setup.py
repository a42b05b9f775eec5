"""Install examples/ as ``baseband.examples``. pyproject.toml has all other settings."""

from setuptools import find_namespace_packages, setup

# Folders of data, such as the presets, have no __init__.py.
packages = find_namespace_packages(include=["baseband*", "hw*"], exclude=["*.__pycache__"])
setup(packages=[*packages, "baseband.examples"], package_dir={"baseband.examples": "examples"})
