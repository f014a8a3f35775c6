"""Reading files as people and tools save them, and writing files atomically."""

from ett_gym._files import files, logs, matrices
from ett_gym._files.files import BusyFolderError
