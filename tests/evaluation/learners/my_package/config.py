import threading


class Config:
    """Like a pydantic model, it holds things that are no plain values."""

    def __init__(self):
        self.algorithm, self.lock = "scaled", threading.Lock()


LEVEL = 3.0
CONFIG = Config()
