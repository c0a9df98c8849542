"""The validation study behind docs/validation.rst. Run it with ``tox -e validate``."""
