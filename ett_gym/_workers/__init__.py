"""Worker processes, and how users' code gets to them. Nothing here is about control."""

from ett_gym._workers import copying, identity, parallel, payloads, projects, sources
from ett_gym._workers._worker import OUR_HOME, AtHome, Home, WorkerDied
