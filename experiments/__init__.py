"""The paper's figures and our own studies. Run them with ``python -m experiments``."""
