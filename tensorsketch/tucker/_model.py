"""Where pickles of version 1 look for `Tucker`."""

from tensorsketch._model.tucker import Tucker  # noqa: F401
