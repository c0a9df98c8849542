"""The version: from the git tags at the time of building, or else the coming release's."""

try:
    from ._built_version import version
except ImportError:
    version = "0.4.0.dev0"

__version__: str = version
