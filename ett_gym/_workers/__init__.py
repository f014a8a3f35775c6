"""Worker processes, and how users' code gets to them. Nothing here is about control."""

from ett_gym._workers import copying, identity, parallel, projects, shipping, sources
from ett_gym._workers._worker import OUR_PROCESS, Isolated, ProcessSpec, WorkerDied
from ett_gym._workers.shipping import payloads
